from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from gateway.files.errors import FileError
from gateway.files.tree import MAX_DEPTH, build_tree

PATH = Path("f.yaml")


def data(text, expand_env=False):
    root, problems = build_tree(PATH, text, expand_env)
    assert not problems
    return root.data


def errors(text):
    try:
        return [str(problem) for problem in build_tree(PATH, text, True)[1]]
    except FileError as error:
        return str(error).splitlines()


def test_no_scalar_is_given_a_type():
    assert data("on: no\n010: 1:30\nnull: 2024-01-01\na:\nb: ~\nc: 'null'") == {
        "on": "no",
        "010": "1:30",
        "null": "2024-01-01",
        "a": None,
        "b": None,
        "c": "null",
    }


def test_a_decimal_comma_inside_braces_stays_in_its_value():
    assert data("{é: 1,5s, b: 2,c: 3, d: [1,5]}") == {"é": "1,5s", "b": "2", "c": "3", "d": ["1", "5"]}


def test_own_keys_win_over_merged_ones_and_earlier_merges_over_later():
    text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}\nd: *a"
    assert data(text)["c"] == {"x": "3", "y": "1", "z": "2"}
    assert data(text)["d"] == {"x": "1", "y": "1"}


def test_variables_fill_scalars_and_cannot_add_structure(monkeypatch):
    monkeypatch.setenv("SET", "x\nevil: ${SET} # '")
    monkeypatch.setenv("EMPTY", "")
    monkeypatch.delenv("UNSET", raising=False)
    text = "a: ${SET}\nb: ${UNSET:-1}/${EMPTY:-2}/${EMPTY}\nc: $${SET} $SET $$ # ${UNSET}"
    assert data(text, True) == {"a": "x\nevil: ${SET} # '", "b": "1/2/", "c": "${SET} $SET $$"}
    assert data("a: ${SET}") == {"a": "${SET}"}


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("a: 1\nb: 2\na: 3", 3, "duplicate key 'a', first on line 1"),
        ("a: 1\nb: ${NOT_SET_ANYWHERE}", 2, "NOT_SET_ANYWHERE is not set"),
        ("16: a\n0x10: b", 2, "duplicate key '0x10'"),
        ("```yaml\na: 1\n```", 1, "Markdown"),
        ("a: ${oops", 1, "malformed variable"),
        ("a: 1\nb: {c: ${X}}", 2, "quotes around a variable"),
        ("a: !!python/object:os.system x", 1, "tags"),
        ("a: &a [*a]", 1, "alias"),
        ("a: {<<: 3}", 1, "<< takes a mapping"),
        ("a: 1\n---\nb: 2", 3, "second YAML document"),
        ("[a]: 1", 1, "a key must be a name"),
        ("a: 1\nb: [1, 2\nc: 3\n", 2, "brackets"),
        ("a:\n  b: 1\n c: 2", 3, "indentation"),
        ("a: 1\nunit: %", 2, "starts with a sign"),
        ("a: 1\nb:2\nc: 3", 2, "space after the colon"),
    ],
)
def test_faults_name_the_line_and_the_cause(text, line, cause):
    [error] = errors(text)
    assert error.startswith(f"f.yaml:{line}: ")
    assert cause in error


@pytest.mark.parametrize(
    "password", ["*hunter2", "&hunter2", "!hunter2", "@hunter2", '"hunter2', "${hunter2", "a: hunter2"]
)
def test_a_password_that_is_not_valid_yaml_is_refused_and_not_quoted(password):
    [error] = errors(f"password: {password}")
    assert "hunter2" not in error


def alias_bomb(first, entry):
    levels = [f"l{n}: &l{n} " + entry.format(", ".join([f"*l{n - 1}"] * 9)) for n in range(1, 20)]
    return "\n".join([f"l0: &l0 {first}", *levels])


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (alias_bomb("x", "[{}]"), "100,000"),
        (alias_bomb("{a: 1}", "{{<<: [{}]}}"), "100,000"),
        (f"a: &a {'x' * 100_000}\nb: [{'*a,' * 200}]", "100,000"),
        ("[" * 100_000, f"{MAX_DEPTH} levels"),
        ("l0: &l0 x\n" + "".join(f"l{n + 1}: &l{n + 1} [*l{n}]\n" for n in range(99)), f"{MAX_DEPTH} levels"),
    ],
    ids=["aliases", "merges", "long text", "nesting", "nested aliases"],
)
def test_limits(text, limit):
    [error] = errors(text)
    assert limit in error


words = st.text("ab01 :,#-{}'\"é流", min_size=1, max_size=6)
trees = st.recursive(
    words, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words.map("k".__add__), inner, max_size=3)
)


@given(trees, st.booleans())
def test_what_pyyaml_writes_is_read_back(tree, flow):
    assert data(yaml.safe_dump(tree, default_flow_style=flow, allow_unicode=True)) == tree


@given(st.text("a1 \n:,-?[]{}&*!|>'\"#<$%", max_size=30))
def test_any_text_gives_a_tree_or_problems_with_lines(text):
    assert all(error.startswith("f.yaml:") for error in errors(text))
