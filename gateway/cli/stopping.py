"""Lets a command that runs until it is told to stop clean up after itself."""

import signal
import time


class Stop:
    """From its creation on, SIGINT, SIGTERM and SIGHUP only set `requested`."""

    def __init__(self) -> None:
        self.requested = False
        signal.signal(signal.SIGINT, self._request)
        signal.signal(signal.SIGTERM, self._request)
        if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
            signal.signal(signal.SIGHUP, self._request)

    def wait(self, seconds: float) -> bool:
        time.sleep(0 if self.requested else seconds)
        return self.requested

    def _request(self, *_: object) -> None:
        self.requested = True
