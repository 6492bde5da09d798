"""What the benchmarks are built from: processes, simulated lines, other masters, clients and tables."""
