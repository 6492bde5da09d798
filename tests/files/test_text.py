import pytest
from pydantic import BaseModel

from gateway.files.document import read_document
from gateway.files.errors import FileError
from gateway.files.text import MAX_BYTES, UNCLEAR_ENCODING, decode, read_text

JAPANESE = "# 第一工場の表\ndevices:\n  流量計:\n    note: ソース側\n"
WESTERN = "# Zähler, 20 °C\ndevices:\n  Küche:\n    note: débit m³/h\n"
NESTED = {"a": {"b": "1", "c": [{"d": "2", "e": "3"}]}}


class Anything(BaseModel):
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.yaml"


@pytest.mark.parametrize("text", [JAPANESE, WESTERN])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_unicode_in_any_form(path, text, mark, encoding, line_end):
    path.write_bytes((mark + text.replace("\n", line_end)).encode(encoding))
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (JAPANESE, "cp932"),
        (JAPANESE, "utf-32"),
        ("name: 空気", "cp932"),
        ("name: ガス①", "cp932"),
        (WESTERN, "cp1252"),
        ("name: Küche", "cp1252"),  # these bytes are Shift-JIS too, for a kanji that nobody writes
        ("name: Größe", "cp1252"),
        ("unit: °C", "cp1252"),
    ],
)
def test_other_encodings_are_recognised(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("unclear", ["l’eau".encode("cp1252"), "Расход".encode("cp1251"), "流量计".encode("gbk")])
def test_an_unclear_encoding_matters_only_outside_comments(path, unclear):
    path.write_bytes(b"# " + unclear + b"\nname: a\n")
    assert read_document(path).data == {"name": "a"}
    path.write_bytes(b"a: 1\nname: " + unclear + b"\n")
    with pytest.raises(FileError) as raised:
        read_document(path).parse(Anything)
    assert [(problem.line, problem.message) for problem in raised.value.problems] == [(2, UNCLEAR_ENCODING)]


@pytest.mark.parametrize(
    "text",
    [
        "a:\n\tb: 1\n\tc:\n\t\t- d: 2\n\t\t  e: 3\n",
        "a:\t\n  b:\t1\t# note\n\t\n\t# note\n  c: [{d: 2,\te: 3}]\n",
        "a:\n\u3000b:\u30001\u3000# note\n\u3000c: [{d:\u30002,\u3000e: 3}]\n",
        "a:\n \xa0b:\xa01\n  c:\n  -\xa0d: 2\n    e: 3\n",
        "a：\n  b：1\n  c:\n    - d： 2\n      e: 3\n",
        "---\na: {b: 1, c: [{d: 2, e: 3}]}\n---\n\x1a",
    ],
)
def test_unusual_spacing(path, text):
    path.write_text(text)
    assert read_document(path).data == NESTED


def test_spaces_in_users_text_are_kept(path):
    path.write_text('a: 第一\u3000工場\nb: "x:\u3000y\t"\n')
    assert read_document(path).data == {"a": "第一\u3000工場", "b": "x:\u3000y\t"}


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (b"a:\n  b:\n\tc: 1\n", 3, "tab"),
        ("a:\n  b:\n\u3000c: 1\n".encode(), 3, "full-width space"),
        (b"a: 1\nb: \x07 and some more text\n", 2, "U+0007"),
        (b"#" * (MAX_BYTES + 1), 1, "1,000,000 bytes"),
    ],
    ids=["tab", "wide", "control", "huge"],
)
def test_refusals_name_the_line_and_the_cause(path, content, line, cause):
    path.write_bytes(content)
    with pytest.raises(FileError) as raised:
        read_text(path)
    assert str(raised.value).startswith(f"{path}:{line}: ")
    assert cause in str(raised.value)


def test_a_file_that_cannot_be_read(path):
    with pytest.raises(FileError, match="No such file"):
        read_text(path)
    with pytest.raises(FileError, match="directory"):
        read_text(path.parent)
