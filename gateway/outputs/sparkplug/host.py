"""The primary host application, as its STATE messages show it."""

import asyncio
import json
import logging

from gateway.outputs.sparkplug.session import NAMESPACE

logger = logging.getLogger(__name__)

_MAX_STATE_BYTES = 1024


class PrimaryHost:
    def __init__(self, host_id: str) -> None:
        self.id = host_id
        self.topic = f"{NAMESPACE}/STATE/{host_id}"
        self.came = asyncio.Event()
        self.went = asyncio.Event()  # after it came
        self._timestamp = 0  # outlives connections, as a late will may
        self._complaint: str | None = None

    def new_connection(self) -> None:
        self.came.clear()
        self.went.clear()

    def receive(self, payload: bytes) -> None:
        try:
            state = json.loads(payload[:_MAX_STATE_BYTES])
        except (ValueError, RecursionError):
            state = None
        match state:
            case {"online": bool(online), "timestamp": int(timestamp)} if timestamp >= self._timestamp:
                self._timestamp, self._complaint = timestamp, None
                if online:
                    self.came.set()
                elif self.came.is_set():
                    self.went.set()
            case {"online": bool(), "timestamp": int()}:
                self._complain("is older than the one before; if that host's clock was set back, restart the gateway")
            case _ if payload:
                self._complain("is not the JSON of Sparkplug 3.0; earlier versions are not supported")

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            logger.warning("Sparkplug: ignored a STATE message of %s that %s", self.id, complaint)
