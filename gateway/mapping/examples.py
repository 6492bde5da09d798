"""Runs the examples of a mapping file."""

from collections.abc import Iterator

from gateway.files.errors import nearest
from gateway.mapping.checks import Fault
from gateway.mapping.decoder import Decoder
from gateway.mapping.model import Model, OptionsError
from gateway.mapping.profile import Profile
from gateway.mapping.schema import ExampleSpec
from gateway.model.quality import GOOD


def failed_examples(model: Model) -> Iterator[Fault]:
    for index, example in enumerate(model.spec.examples):
        try:
            profile = model.profile(example.options)
        except OptionsError as error:
            yield ("examples", index, "options"), str(error)
            continue
        for name, message in _differences(profile, example):
            yield ("examples", index, "values", name), f"example {example.name!r}: {message}"


def _differences(profile: Profile, example: ExampleSpec) -> Iterator[tuple[str, str]]:
    decoder = Decoder(profile)
    for block in (*profile.setting_blocks, *profile.reading_blocks):
        runs = example.holding if block.table == "holding" else example.input
        words = {address: word for start, run in runs.items() for address, word in enumerate(run, start)}
        decoder.update(block, [words.get(block.start + offset, 0) for offset in range(block.count)])
    (values, qualities), (settings, setting_qualities) = decoder.reading(), decoder.settings()
    values, qualities = values | settings, qualities | setting_qualities
    for name, text in example.values.items():
        if name not in values:
            yield name, f"{name!r} is not read from this meter; {nearest(name, values)}"
            continue
        expected = None if text is None else profile.describe()[name].parse(text), example.quality.get(name, GOOD)
        found = values[name], qualities.get(name, GOOD)
        if found != expected:
            yield name, "{} is {!r} ({}), not {!r} ({})".format(name, *found, *expected)
