"""Runs one target under atheris, which ends the process itself. It works in the current folder."""

import pickle
import re
import sys
from importlib import import_module
from pathlib import Path
from random import Random

import atheris

from benchmarks.fuzz.findings import attempt

INSTRUMENTED_SLOWDOWN = 10
_WORD = re.compile(rb"[\w.+-]+")
_NUMBER = re.compile(rb"\b\d[\w.]*")


def mutate(data, limit, random, words):
    """Text mostly changes by whole words and lines, since changed bytes seldom get past its syntax."""
    places = list(random.choice((_WORD, _NUMBER)).finditer(data))
    if not words or not places or random.random() < 0.25:
        return atheris.Mutate(data, limit)
    if b"\n" in data and random.random() < 0.2:
        lines = data.splitlines(keepends=True)
        at = random.randrange(len(lines))
        lines[at : at + random.randrange(2)] = random.sample(lines, random.randrange(2))
        return b"".join(lines)[:limit]
    place = random.choice(places)
    word = random.choice((random.choice(words).encode(), random.choice(places)[0]))
    return (data[: place.start()] + word + data[place.end() :])[:limit]


def main(name, seconds, seed):
    with atheris.instrument_imports(include=["gateway"]):
        target = import_module(f"benchmarks.fuzz.{name}")
    corpus = Path("corpus")
    corpus.mkdir()
    for number, data in enumerate(target.seeds()):
        (corpus / str(number)).write_bytes(data)
    smallest = {}

    def test(data):
        finding = attempt(target, data, INSTRUMENTED_SLOWDOWN)
        if finding and (finding not in smallest or len(data) < len(smallest[finding])):
            smallest[finding] = data
            Path("findings").write_bytes(pickle.dumps(smallest))

    options = {"max_total_time": seconds, "seed": seed, "max_len": target.MAX_LENGTH, "timeout": 60}
    atheris.Setup(
        [name, str(corpus), "-artifact_prefix=fatal-", *(f"-{key}={value}" for key, value in options.items())],
        test,
        custom_mutator=lambda data, limit, seed: mutate(data, limit, Random(seed), target.WORDS),
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
