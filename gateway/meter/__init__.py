"""The life of each meter: polling, totals, and the one path that writes take."""
