"""What every layer agrees on: points, readings, writes and the live store. Imports nothing else of ours."""
