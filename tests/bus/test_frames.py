import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.bus.exchange import MAX_RECEIVED, Exchange
from gateway.bus.frames import find_reply, read_request, with_crc, write_request


def crc_by_the_manual(body):
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return body + crc.to_bytes(2, "little")


def frame(text):
    return crc_by_the_manual(bytes.fromhex(text))


def test_the_crc_example_of_the_trx_manual():
    assert with_crc(bytes.fromhex("01 03 02 01 09")) == bytes.fromhex("01 03 02 01 09 79 D2")


@pytest.mark.parametrize(
    ("request_", "sent", "reply", "words"),
    [
        pytest.param(read_request(1, 3, 0x101, 2), "01 03 0101 0002", "01 03 04 0001 0000", (1, 0), id="UX 5.1"),
        pytest.param(read_request(1, 3, 0x10A, 2), "01 03 010A 0002", "01 03 04 0001 0000", (1, 0), id="TRX 5.1"),
        pytest.param(read_request(2, 2, 0, 2), "02 02 0000 0002", "02 02 04 0189 0205", (0x189, 0x205), id="UCF 5.1"),
        pytest.param(
            read_request(2, 3, 1, 3), "02 03 0001 0003", "02 03 06 0701 0010 0063", (0x701, 16, 99), id="UCF 5.2"
        ),
        pytest.param(
            read_request(2, 3, 1010, 3),
            "02 03 03F2 0003",
            "02 03 06 0702 03E8 03E8",
            (0x702, 1000, 1000),
            id="SFC 1.6.1",
        ),
        pytest.param(read_request(2, 4, 1000, 2), "02 04 03E8 0002", "02 04 04 0002 0042", (2, 0x42), id="SFC 1.6.2"),
    ],
)
def test_the_manuals_reads(request_, sent, reply, words):
    assert request_.frame == frame(sent)
    assert find_reply(request_, frame(reply)).words == words


@pytest.mark.parametrize(
    ("function", "start", "words", "sent"),
    [
        pytest.param(5, 0x300, [0], "01 05 0300 0000", id="UX and TRX 5.2"),
        pytest.param(6, 0x100, [0x23], "01 06 0100 0023", id="UX 5.3"),
        pytest.param(16, 0x10F, [1, 0x1388], "01 10 010F 0002 04 0001 1388", id="UX 5.4"),
        pytest.param(6, 0x10E, [2], "01 06 010E 0002", id="UX 5.5 (1)"),
        pytest.param(16, 0x10D, [1], "01 10 010D 0001 02 0001", id="UX 5.5 (2)"),
        pytest.param(6, 0x100, [1], "01 06 0100 0001", id="TRX 5.3"),
        pytest.param(16, 0x109, [5, 1], "01 10 0109 0002 04 0005 0001", id="TRX 5.4"),
        pytest.param(6, 0x114, [2], "01 06 0114 0002", id="TRX 5.5 (1)"),
        pytest.param(16, 0x115, [4, 1], "01 10 0115 0002 04 0004 0001", id="TRX 5.5 (2)"),
        pytest.param(6, 63, [1000], "01 06 003F 03E8", id="UCF 5.3"),
        pytest.param(16, 2, [1, 2], "01 10 0002 0002 04 0001 0002", id="UCF 5.4"),
        pytest.param(6, 1002, [2], "01 06 03EA 0002", id="SFC 1.6.3"),
        pytest.param(16, 1011, [0x3ED, 0x7D0], "01 10 03F3 0002 04 03ED 07D0", id="SFC 1.6.4"),
    ],
)
def test_the_manuals_writes(function, start, words, sent):
    request = write_request(1, function, start, words)
    assert request.frame == frame(sent)
    assert find_reply(request, crc_by_the_manual(request.frame[:6])).exception is None


@pytest.mark.parametrize(
    ("request_", "reply", "code"),
    [
        pytest.param(write_request(1, 6, 0x116, [6]), "01 86 03", 3, id="UX 6.2"),
        pytest.param(write_request(1, 6, 0x10F, [2]), "01 86 03", 3, id="TRX 6.2"),
        pytest.param(read_request(2, 2, 0, 2), "02 82 02", 2, id="UCF 5.1"),
        pytest.param(read_request(2, 3, 1010, 3), "02 83 02", 2, id="SFC 1.6.1"),
        pytest.param(read_request(2, 4, 1000, 2), "02 84 02", 2, id="SFC 1.6.2"),
        pytest.param(write_request(1, 16, 1011, [1, 2]), "01 90 02", 2, id="SFC 1.6.4"),
    ],
)
def test_the_manuals_exceptions(request_, reply, code):
    assert find_reply(request_, frame(reply)).exception == code


def test_function_16_is_answered_with_06_only_where_the_mapping_allows():
    reply = frame("01 06 0109 0002")
    assert find_reply(write_request(1, 16, 0x109, [5, 1], [6]), reply)
    assert not find_reply(write_request(1, 16, 0x109, [5, 1]), reply)


@pytest.mark.parametrize(
    "reply",
    [
        "02 03 04 0001 0002",
        "01 04 04 0001 0002",
        "01 03 02 0001",
        "01 03 06 0001 0002 0003",
        "01 03 04 0001",
        "02 83 02",
    ],
)
def test_another_address_function_or_length_is_no_reply(reply):
    assert find_reply(read_request(1, 3, 0, 2), frame(reply), ended=True) is None


@pytest.mark.parametrize("reply", ["01 06 0101 0005", "01 06 0100 0006"])
def test_the_acknowledgement_of_another_write_is_no_reply(reply):
    assert find_reply(write_request(1, 6, 0x100, [5]), frame(reply), ended=True) is None


def test_registers_that_spell_an_exception_do_not_cut_a_split_reply_short():
    request = read_request(1, 3, 0, 4)
    reply = crc_by_the_manual(b"\x01\x03\x08" + frame("01 83 02") + b"\0\0\0")
    assert find_reply(request, reply[:9]) is None
    assert find_reply(request, reply).exception is None


words = st.lists(st.integers(0, 0xFFFF), min_size=1, max_size=30)


def reply_with(values):
    return crc_by_the_manual(bytes([7, 3, 2 * len(values)]) + b"".join(value.to_bytes(2) for value in values))


@given(words, st.binary(max_size=20), st.binary(max_size=20), st.booleans(), st.data())
def test_a_reply_is_found_whatever_surrounds_and_splits_it(values, before, after, echo, data):
    request = read_request(7, 3, 0x200, len(values))
    stream = (request.frame if echo else b"") + before + reply_with(values) + after
    exchange = Exchange(request, expect_echo=False)
    while stream and not exchange.reply():
        size = data.draw(st.integers(1, len(stream)))
        exchange.receive(stream[:size])
        stream = stream[size:]
    assert exchange.reply(ended=True).words == tuple(values)
    assert exchange.echoed == echo


@given(words, st.data())
def test_a_flipped_bit_or_a_missing_tail_is_never_a_reply(values, data):
    request, reply = read_request(7, 3, 0, len(values)), reply_with(values)
    bit = data.draw(st.integers(0, 8 * len(reply) - 1))
    flipped = (int.from_bytes(reply) ^ 1 << bit).to_bytes(len(reply))
    assert find_reply(request, flipped, ended=True) is None
    assert find_reply(request, reply[: bit // 8], ended=True) is None


def test_an_expected_echo_is_not_the_acknowledgement():
    request = write_request(1, 6, 4, [25])
    exchange = Exchange(request, expect_echo=True)
    exchange.receive(request.frame)
    assert exchange.reply(ended=True) is None
    exchange.receive(request.frame)
    assert exchange.reply()


def test_endless_noise_takes_bounded_memory():
    exchange = Exchange(read_request(1, 3, 0, 1), expect_echo=False)
    for _ in range(10):
        exchange.receive(b"\xaa" * 1000)
    assert len(exchange.received) == MAX_RECEIVED
