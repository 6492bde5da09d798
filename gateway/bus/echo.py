"""Whether the adapter returns what it sends. Reads show it; a write cannot, as its reply may equal its echo."""

import logging

from gateway.bus.exchange import Exchange
from gateway.bus.frames import Reply

logger = logging.getLogger(__name__)

PROOF = 3
"""Clean replies in a row without an echo that show there is none. Noise can swallow a single one."""


class Echo:
    def __init__(self, bus_name: str, configured: bool) -> None:
        self.expected = self._configured = configured
        self._bus_name = bus_name
        self._missing = 0

    def observe(self, read: Exchange, reply: Reply | None) -> None:
        if read.echoed:
            self._missing = 0
            if not self.expected:
                self._expect(True, "returns an echo of what it sends; set `echo: true`")
        elif self.expected and reply and reply.frame == read.received:
            self._missing += 1
            if self._missing >= PROOF:
                self._expect(False, "returns no echo; set `echo: false`")

    def _expect(self, echo: bool, advice: str) -> None:
        self.expected = echo
        if echo != self._configured:
            logger.warning("%s: the adapter %s", self._bus_name, advice)
