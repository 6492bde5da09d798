"""Tries an input on a target, and makes one that fails smaller."""

import re
import signal
import time
import traceback
from dataclasses import dataclass, field
from pathlib import Path

SHRINK_SECONDS = 20
_PIECES = (rb"[^\n]*\n|[^\n]+", rb"[^,\n]*[,\n]|[^,\n]+", rb"(?s).")  # lines, items, bytes


class TooSlow(BaseException):
    """No `except Exception` on its way out may catch it."""


@dataclass(frozen=True)
class Finding:
    """Two are the same if they raise the same error in the same place."""

    error: str
    place: str
    message: str = field(compare=False)

    def __str__(self):
        return f"{self.error} in {self.place}: {self.message}"


def attempt(target, data, slowdown=1):
    """The limit is on processor time, so that a busy machine causes no finding."""
    signal.signal(signal.SIGVTALRM, _interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, target.CPU_SECONDS * slowdown)
    try:
        target.check(data)
    except TooSlow:
        return Finding("TooSlow", target.__name__, f"over {target.CPU_SECONDS} s")
    except Exception as error:
        frames = [(Path(frame.filename), frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        path, line = [frame for frame in frames if {"gateway", "fuzz"} & {*frame[0].parts[-4:]}][-1]
        return Finding(type(error).__name__, f"{path.parent.name}/{path.name}:{line}", ascii(str(error))[1:-1][:200])
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return None


def shrink(target, data):
    """Cuts out ever smaller pieces while the finding stays. Returns it, with what is left."""
    finding, deadline = attempt(target, data), time.monotonic() + SHRINK_SECONDS
    for pattern in _PIECES if finding else ():
        pieces = re.findall(pattern, data)
        size = len(pieces)
        while size := size // 2:
            for start in reversed(range(0, len(pieces), size)):
                fewer = pieces[:start] + pieces[start + size :]
                if time.monotonic() < deadline and (again := attempt(target, b"".join(fewer))) == finding:
                    finding, pieces = again, fewer
        data = b"".join(pieces)
    return finding, data


def _interrupt(*_):
    raise TooSlow
