"""Tools for the person at the cabinet: finding meters, looking at registers, saving settings."""
