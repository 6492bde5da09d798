"""The reply parser gives only a frame that was received, with the right address, function, length and CRC.

An input is a byte that picks the request, a byte of flags, the size of a burst, and what the line delivers.
"""

from gateway.bus.exchange import Exchange
from gateway.bus.frames import read_request, write_request

MAX_LENGTH = 2500
CPU_SECONDS = 1.0
WORDS = ()

EXPECT_ECHO, MEND_CRC = 1, 2
CASES = (  # each request, with the starts of its normal replies and their length without the CRC
    (read_request(1, 3, 0x0200, 25), ["01 03 32"], 53),
    (read_request(3, 3, 0x0200, 1), ["03 03 02"], 5),
    (read_request(2, 2, 0, 6), ["02 02 0c"], 15),
    (read_request(247, 4, 1000, 125), ["f7 04 fa"], 253),
    (write_request(1, 5, 0x0300, [0xFF00]), ["01 05 03 00 ff 00"], 6),
    (write_request(6, 6, 0x0106, [6]), ["06 06 01 06 00 06"], 6),
    (write_request(1, 16, 0x0100, [1, 2]), ["01 10 01 00 00 02"], 6),
    (write_request(1, 16, 0x0100, [1, 2], [6]), ["01 10 01 00 00 02", "01 06 01 00 00 02"], 6),
)


def seeds():
    for index, (request, starts, length) in enumerate(CASES):
        for body in (*(bytes.fromhex(start).ljust(length, b"\1") for start in starts), _refusal(request) + b"\2"):
            yield bytes([index, 0, 255]) + _sealed(body)
            yield bytes([index, MEND_CRC, 3]) + body
            yield bytes([index, EXPECT_ECHO, 7]) + request.frame + b"\0" + _sealed(body)


def check(data):
    if len(data) < 3:
        return
    (request, starts, length), flags, burst = CASES[data[0] % len(CASES)], data[1], data[2] + 1
    line = _sealed(data[3:]) if flags & MEND_CRC else data[3:]  # chance alone seldom makes a valid CRC
    exchange = Exchange(request, expect_echo=bool(flags & EXPECT_ECHO))
    reply = None
    for offset in range(0, len(line), burst):
        exchange.receive(line[offset : offset + burst])
        if reply := exchange.reply():
            break
    if not (reply := reply or exchange.reply(ended=True)):
        return
    frame, body = reply.frame, reply.frame[:-2]
    assert frame in line, "the reply was never received"
    assert frame == _sealed(body), "the CRC is wrong"
    if flags & EXPECT_ECHO and frame == request.frame:
        assert line.count(frame) > 1, "the echo was taken for the reply"
    if reply.exception is not None:
        assert body == _refusal(request) + bytes([reply.exception]), "the exception is not to this request"
        return
    assert body.startswith(tuple(map(bytes.fromhex, starts))) and len(body) == length, "the reply is to another request"
    if request.is_read:
        assert b"".join(word.to_bytes(2) for word in reply.words) == body[3:], "the words are not the frame's"


def _refusal(request):
    return bytes([request.frame[0], request.frame[1] | 0x80])


def _sealed(body):
    """The CRC as the Modbus specification gives it, so that the parser is not judged by its own."""
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return body + crc.to_bytes(2, "little")
