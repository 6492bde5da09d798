"""What can happen to a reply on its way. Assign one to `SimulatedLine.fault`."""

from collections.abc import Callable

from gateway.bus.frames import EXCEPTION_FLAG, WRITE_COIL, with_crc

Bursts = list[tuple[float, bytes]]
"""Each with the seconds since the one before; the first counts from when the reply was due."""
Fault = Callable[[bytes, bytes], Bursts]
"""Takes a request and the meter's reply. The meter has acted by then."""


def intact(request: bytes, reply: bytes) -> Bursts:
    return [(0, reply)]


def lost(request: bytes, reply: bytes) -> Bursts:
    return []


def bad_crc(request: bytes, reply: bytes) -> Bursts:
    """The damage is in the data, so a master that skips the check gets a wrong value."""
    return [(0, reply[:-3] + bytes([reply[-3] ^ 0x55]) + reply[-2:])]


def wrong_address(request: bytes, reply: bytes) -> Bursts:
    """A valid frame from another meter, with other data."""
    return [(0, with_crc(bytes([reply[0] % 247 + 1]) + reply[1:-3] + bytes([reply[-3] ^ 0x55])))]


def wrong_length(request: bytes, reply: bytes) -> Bursts:
    """A valid frame with one register too many."""
    if reply[1] < WRITE_COIL:
        return [(0, with_crc(reply[:2] + bytes([reply[2] + 2, 0x55, 0x55]) + reply[3:-2]))]
    return [(0, with_crc(reply[:-2] + b"\x55\x55"))]


def truncated(missing: int = 3) -> Fault:
    return lambda request, reply: [(0, reply[:-missing])]


def split(size: int = 8, gap: float = 0.016) -> Fault:
    """As a USB adapter delivers it."""
    return lambda request, reply: [(gap if at else 0, reply[at : at + size]) for at in range(0, len(reply), size)]


def stray(before: bytes = b"\x00", after: bytes = b"") -> Fault:
    return lambda request, reply: [(0, before + reply + after)]


def late(seconds: float) -> Fault:
    return lambda request, reply: [(seconds, reply)]


def exception(code: int = 4) -> Fault:
    """For a meter that answers so without acting, see `SimulatedMeter.rejects`."""
    return lambda request, reply: [(0, with_crc(bytes([request[0], request[1] | EXCEPTION_FLAG, code])))]


def only(fault: Fault, *, when: Callable[[bytes], bool] = lambda request: True, times: int | None = None) -> Fault:
    """Limits a fault to certain requests, and to the first so many of them."""
    struck = 0

    def limited(request: bytes, reply: bytes) -> Bursts:
        nonlocal struck
        if struck == times or not when(request):
            return intact(request, reply)
        struck += 1
        return fault(request, reply)

    return limited


def is_write(request: bytes) -> bool:
    return request[1] >= WRITE_COIL
