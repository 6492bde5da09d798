"""The mapping language: what a meter model is, and how its registers become values and back. No I/O to a meter."""
