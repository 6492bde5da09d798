"""A mapping file raises only FileError, and one that loads can be decoded, described and planned against."""

import json
import re
from contextlib import suppress
from itertools import islice, product
from pathlib import Path
from random import Random

from benchmarks.fuzz.words import YAML
from benchmarks.fuzz.writes import frames_for
from gateway.files.errors import FileError
from gateway.mapping.catalog import BUILT_IN, load_model
from gateway.mapping.decoder import Decoder
from gateway.mapping.field import REGISTER_COUNTS
from gateway.mapping.model import cycle_time
from gateway.model.access import Access
from gateway.model.writes import WriteError

MAX_LENGTH = 32_000
CPU_SECONDS = 2.0
WORDS = (*YAML, *REGISTER_COUNTS, "text", "input", "holding", "scale", "offset", "bits", "value", "range", "health")

_EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
_HEAD = """\
format: 1
id: meter
vendor: V
product: P
description: D
line: {bauds: [9600], factory: {baud: 9600, parity: none, stop_bits: 1}, max_meters: 31}
timing: {reply: 100ms}
"""
_SMALL = (  # these load many times faster than a real model
    """\
measurements:
  flow: {description: d, input: 0, type: int32, scale: 0.01, offset: 2, unit: m3/h, range: [0, 10]}
  total: {description: d, input: 2, type: uint48, scale: 10 ** -k, unit: m3, counter: forward, wraps_at: 1000}
  twice: {description: d, value: flow * 2 / k, unit: m3/h}
totals: {accumulate: total, flow: flow, max_flow: 10}
settings:
  k: {description: d, holding: 1, type: uint16, range: [0, 3]}
""",
    """\
measurements:
  flow: {description: d, input: 0, type: float32, unit: m3/h}
settings:
  low: {description: d, holding: 1, type: int16, scale: 0.1, offset: 1, range: [-5, high]}
  high: {description: d, holding: 2, type: float32, scale: 2, range: [0, 1000]}
  mode: {description: d, holding: 4, type: uint16, choices: {0: slow, 1: fast}, sets: {low: 1}}
  size: {description: d, holding: 5, type: uint16, choices: {0: 10, 1: 2.5}}
rules:
  - {require: low < high, message: m}
""",
)


def seeds():
    """Without their examples, which would refuse most changes before the rest is tried."""
    for path in (*BUILT_IN.glob("*.yaml"), *_EXAMPLES.glob("*.yaml")):
        text = re.sub(rb"(?ms)^examples:.*?(?=^\w|\Z)", b"", path.read_bytes())
        yield re.sub(rb"(?m)^id: .*", b"id: meter", text)
    yield from ((_HEAD + rest).encode() for rest in _SMALL)


def check(data):
    path = Path("meter.yaml")
    path.write_bytes(data)
    try:
        model = load_model(path)
    except FileError as error:
        assert error.problems, "an error without a problem"
        return
    for baud in model.line.bauds:
        model.max_meters(baud)
    choices = [option.choices or (True, False) for option in model.options.values()]
    for chosen in islice(product(*choices), 2):
        profile = model.profile(dict(zip(model.options, chosen, strict=True)))
        cycle_time([profile], model.factory_line)
        _use(profile, Random(1))


def _use(profile, random):
    state = Decoder(profile)
    for words in ((0,), (1,), (0xFFFF,), (0, 1, 2, 0x7F80, 0x8000)):
        for block in (*profile.setting_blocks, *profile.reading_blocks):
            block.request(1)
            state.update(block, random.choices(words, k=block.count))
        json.dumps([state.reading(), state.settings()], allow_nan=False)
        writable = [point for point in profile.describe(state.exact).values() if point.writable]
        for point in random.sample(writable, min(4, len(writable))):
            for value in (*islice(point.choices.values(), 2), point.minimum, point.maximum, 1, True, "a"):
                with suppress(WriteError):
                    frames_for(state, {point.name: value}, Access.SERVICE)
