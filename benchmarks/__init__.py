"""Measurements of the real gateway on simulated meters. `python -m benchmarks --help` lists them."""
