"""The people who may log in, and the check of their passwords."""

import asyncio
import hashlib
import logging
import time
import unicodedata
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from pydantic import AfterValidator, Field

from gateway.config.passwords import MAX_PASSWORD_LENGTH, decoy_hash, hash_password, is_hash, verify_password
from gateway.files.fields import AccessLevel, Section
from gateway.model.access import Access

__all__ = ["UserConfig", "Users", "hash_password"]

log = logging.getLogger(__name__)

FREE_FAILURES = 3
FIRST_DELAY = 0.5
LONGEST_DELAY = 8.0
FORGET_AFTER = 600.0
MAX_WAITING_PER_PEER = 16
MAX_WAITING = 128
_MAX_REMEMBERED = 4096


def _checked_hash(text: str) -> str:
    if not is_hash(text.strip()):
        raise ValueError("not a password hash; paste the whole line that `flowgw hash-password` prints")
    return text.strip()


class UserConfig(Section):
    password_hash: Annotated[str, AfterValidator(_checked_hash)] = Field(
        repr=False, description="The line that `flowgw hash-password` prints."
    )
    access: AccessLevel = Field(Access.READ, description="What this user may do.")


class Users:
    def __init__(self, users: Mapping[str, UserConfig]) -> None:
        self._users = dict(users)
        self._decoy = decoy_hash()
        self._hasher = ThreadPoolExecutor(1, "password")  # one hash at a time bounds both memory and CPU
        self._turns: dict[str, asyncio.Lock] = {}
        self._waiting: Counter[str] = Counter()
        self._failures: dict[str, tuple[Counter[str | None], float]] = {}  # by peer: counts by user, latest time

    def __bool__(self) -> bool:
        return bool(self._users)

    def replace(self, users: Mapping[str, UserConfig]) -> None:
        self._users = dict(users)

    def access_of(self, name: str) -> Access | None:
        user = self._find(name)
        return user.access if user else None

    def credential_of(self, name: str) -> str | None:
        """A token that changes with the password, by which a session learns that it has to end."""
        user = self._find(name)
        return hashlib.sha256(user.password_hash.encode()).hexdigest() if user else None

    async def authenticate(self, name: str, password: str, peer: str) -> Access | None:
        """The user's level, or None. `peer` is the client's address, without a port.

        A peer's attempts take turns, so that guessing in parallel gains nothing and delays nobody else for long.
        """
        if self._waiting[peer] >= MAX_WAITING_PER_PEER or self._waiting.total() >= MAX_WAITING:
            return None
        self._waiting[peer] += 1
        try:
            async with self._turns.setdefault(peer, asyncio.Lock()):
                return await self._attempt(name, password, peer)
        finally:
            self._waiting[peer] -= 1
            if not self._waiting[peer]:
                del self._waiting[peer], self._turns[peer]

    def delay_for(self, peer: str) -> float:
        """The seconds that the next attempt from `peer` waits."""
        excess = self._recent_failures(peer).total() - FREE_FAILURES
        return 0.0 if excess < 0 else min(FIRST_DELAY * (1 << min(excess, 16)), LONGEST_DELAY)

    async def _attempt(self, name: str, password: str, peer: str) -> Access | None:
        await asyncio.sleep(self.delay_for(peer))
        # Counted first, so that hanging up early does not escape the delay.
        user = self._find(name)
        failures = self._count_failure(name if user else None, peer)
        matches = len(password) <= MAX_PASSWORD_LENGTH and await asyncio.get_running_loop().run_in_executor(
            self._hasher, verify_password, password, user.password_hash if user else self._decoy
        )
        if matches and user and user == self._find(name):
            # Only this name is forgiven: one's own login must not clear guesses at somebody else's.
            del failures[name]
            return user.access
        if failures.total() == FREE_FAILURES:
            log.warning("%d failed logins from %s; its further attempts are slowed", FREE_FAILURES, peer)
        return None

    def _find(self, name: str) -> UserConfig | None:
        return self._users.get(unicodedata.normalize("NFC", name))

    def _recent_failures(self, peer: str) -> Counter[str | None]:
        failures, latest = self._failures.get(peer, (Counter(), 0.0))
        return failures if time.monotonic() - latest < FORGET_AFTER else Counter()

    def _count_failure(self, name: str | None, peer: str) -> Counter[str | None]:
        failures = self._recent_failures(peer)
        failures[name] += 1
        self._failures.pop(peer, None)
        self._failures[peer] = failures, time.monotonic()
        if len(self._failures) > _MAX_REMEMBERED:
            del self._failures[next(iter(self._failures))]
        return failures
