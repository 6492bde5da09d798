import re

import pytest

from gateway.config.passwords import decoy_hash, hash_password, is_hash, verify_password


def test_a_hash_is_salted_and_needs_no_quoting():
    first = hash_password("caf\u00e9")
    assert first != hash_password("caf\u00e9")
    assert re.fullmatch(r"[a-z0-9.]+", first)
    assert is_hash(first)
    assert verify_password("cafe\u0301", first)
    assert not verify_password("cafe", first)


def test_the_written_form_carries_its_own_cost():
    """The second test vector of RFC 7914, cut to 32 bytes."""
    key = "fdbabe1c9d3472007856e7190d01e9fe7c6ad7cbc8237830e77376634b373162"
    assert verify_password("password", f"scrypt.10.8.16.{b'NaCl'.hex()}.{key}")


@pytest.mark.parametrize("text", ["hunter2", decoy_hash()[:-1], decoy_hash().replace(".14.", ".24.")], ids=range(3))
def test_cut_or_ruinous_hashes_are_refused(text):
    assert not is_hash(text)
