"""The site file, and its checks against the mappings."""
