"""The real gateway under random faults, with every published value held against the simulated meters."""
