"""Mistakes in a mapping file, each made by one edit to the documented example."""

import pytest

from gateway.files.errors import FileError
from gateway.mapping.catalog import BUILT_IN, Catalog, load_model
from gateway.mapping.model import OptionsError
from tests.support.models import CATALOG, EXAMPLES, UX

EXAMPLE = (EXAMPLES / "example-ft200.yaml").read_text()


def problems_after(tmp_path, *edits):
    text = EXAMPLE
    for old, new in edits:
        assert old in text
        text = text.replace(old, new, 1)
    (path := tmp_path / "example-ft200.yaml").write_text(text)
    with pytest.raises(FileError) as caught:
        load_model(path)
    return [(text.splitlines()[problem.line - 1], problem.message) for problem in caught.value.problems]


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("format: 1", "format: 2", "format", "upgrade"),
        ("scale: 0.01", "scal: 0.01", "temperature", "did you mean scale"),
        ("scale: 0.01", "scale: k_facter", "temperature", "did you mean k_factor"),
        ("scale: 0.01", "scale: open(1)", "temperature", "not allowed"),
        ("scale: 0.01", "scale: temperature", "temperature", "circle"),
        ("scale: 0.01", "scale: 0.1", "values", "temperature is 2658.35"),
        ("when: empty_pipe", "when: response == 'fats'", "empty_pipe: {when", "did you mean fast"),
        ("bad: [flow_rate]", "bad: [flow]", "empty_pipe: {when", "'flow' is not a point"),
        ("input: 2,", "input: 2, holding: 2,", "temperature", "exactly one"),
        ("unit: degC", "unit_point: response", "temperature", "keeps one unit"),
        ("bits: 0", "bits: 16", "empty_pipe: {input", "bits 0 to 15"),
        ("range: [0.5, 1.5], ", "", "k_factor", "needs a `range`"),
        ("holding: 102", "holding: 101", "response", "shares bits with k_factor"),
        ("[fast, slow]", "[fast, 2]", "response", "all names or all numbers"),
        ("[fast, slow]", "[fast, Fast]", "response", "same choice"),
        ("[fast, slow]", "[fast, slow], sets: {tagg: 1}", "response", "did you mean tag"),
        ("  temperature:", "  health:", "health", "taken by the gateway"),
        ("  temperature:", "  Temp.1:", "Temp.1", "not a name"),
        ("baud: 19200", "baud: 4800", "factory", "not among"),
        ("reply: 100ms", "reply: {9600: 100ms}", "timing", "one for each"),
        ("accumulate: total_forward", "accumulate: temperature", "totals", "not a counter"),
        ("resets: [total_forward]", "long: true", "reset_totals", "`busy`"),
        ("coil: 0, ", "", "reset_totals", "`holding` or `coil`"),
        ("registers:", "writes: {functions: [6]}\nregisters:", "k_factor", "do not fit one write"),
        ("registers:", "writes: {unlock: {holding: 0, value: 1}}\nregisters:", "writes", "both"),
        ("registers:", "writes: {together: [[99, 100]]}\nregisters:", "writes", "belong to a setting"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, line, message):
    problems = problems_after(tmp_path, (old, new))
    assert any(line in found_line and message in found for found_line, found in problems), problems


def test_mistakes_come_together(tmp_path):
    assert len(problems_after(tmp_path, ("bits: 0", "bits: 16"), ("baud: 19200", "baud: 4800"))) == 2


@pytest.mark.parametrize("model_id", CATALOG.ids)
def test_every_file_is_named_after_its_model(model_id):
    assert CATALOG.model(model_id).id == model_id


def test_a_users_file_replaces_the_built_in_one(tmp_path):
    (tmp_path / f"{UX}.yml").write_text(
        (BUILT_IN / f"{UX}.yaml").read_text().replace("product: UX/UZ", "product: Mine")
    )
    assert Catalog([tmp_path]).model(UX).product == "Mine"


def test_a_model_in_two_folders_is_an_error(tmp_path):
    (tmp_path / "example-ft200.yaml").write_text(EXAMPLE)
    with pytest.raises(FileError, match="also defined"):
        Catalog([EXAMPLES, tmp_path]).model("example-ft200")


def test_options_are_read_leniently_and_all_their_problems_come_at_once():
    model = CATALOG.model(UX)
    assert model.profile({"size": "ｕｚ５０", "pressure_sensor": "No"}).options["size"] == "UZ50"
    with pytest.raises(OptionsError) as caught:
        model.profile({"size": "UX41", "zero_cutt": "true"})
    assert caught.value.problems.keys() == {"size", "pressure_sensor", "zero_cutt"}
