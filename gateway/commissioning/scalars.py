"""Values in YAML that is written line by line, for the sake of its comments."""

import math
from fractions import Fraction

import yaml


def scalar(value: bool | int | float | Fraction | str) -> str:
    """On one line, and quoted wherever a YAML reader could take it for something else."""
    if isinstance(value, Fraction):
        value = float(value)
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    listed = yaml.safe_dump([value], default_flow_style=True, default_style=style, allow_unicode=True, width=math.inf)
    return listed.strip()[1:-1]
