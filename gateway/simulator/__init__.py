"""Meters that exist only as their mapping files, on pseudo-terminals or loopback sockets."""
