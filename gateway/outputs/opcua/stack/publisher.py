"""A session's Publish requests, and which of its subscriptions answers the next one."""

import asyncio
import weakref
from collections import deque
from typing import TYPE_CHECKING

from asyncua import ua

from gateway.outputs.opcua.stack import limits
from gateway.outputs.opcua.stack.requests import Request

if TYPE_CHECKING:
    from gateway.outputs.opcua.stack.sessions import Session
    from gateway.outputs.opcua.stack.subscription import Subscription


class Publisher:
    def __init__(self, session: "Session") -> None:
        # A cycle would keep every ended session in memory until a full collection, and those are rare.
        self._session: Session = weakref.proxy(session)
        self.subscriptions: dict[int, Subscription] = {}
        self._requests: deque[tuple[Request, list[ua.StatusCode]]] = deque()
        self._due: dict[Subscription, None] = {}  # in the order in which they fell due
        self._farewells: deque[ua.PublishResult] = deque(maxlen=limits.SUBSCRIPTIONS_PER_SESSION)
        self._closed = False

    @property
    def abandoned(self) -> bool:
        return self._closed or self._session.channel.closed

    @property
    def listening(self) -> bool:
        return bool(self._requests) and not self.abandoned and not self._session.channel.congested

    def share(self, limit: int) -> int:
        """One subscription's part of something that is limited for the whole session."""
        return limit // max(1, len(self.subscriptions))

    def accept(self, request: Request, acknowledgements: list[ua.SubscriptionAcknowledgement]) -> None:
        if not self.subscriptions and not self._farewells:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadNoSubscription)
        if len(self._requests) >= limits.PUBLISH_REQUESTS:
            self._requests.popleft()[0].fail(ua.StatusCodes.BadTooManyPublishRequests)
        self._requests.append((request, [ua.StatusCode(self._acknowledge(each)) for each in acknowledgements]))
        for subscription in self.subscriptions.values():
            subscription.stay_alive()
        self._serve()

    def offer(self, subscription: "Subscription") -> None:
        """It has notifications or a keep-alive to send."""
        self._due[subscription] = None
        self._serve()

    def release(self, subscription: "Subscription", farewell: int | None = None) -> None:
        del self.subscriptions[subscription.id]
        self._due.pop(subscription, None)
        if farewell is not None:
            self._farewells.append(subscription.farewell(farewell))
            self._serve()
        if not self.subscriptions:
            self.refuse_waiting(ua.StatusCodes.BadNoSubscription)

    def refuse_waiting(self, status: int) -> None:
        while self._requests:
            self._requests.popleft()[0].fail(status)

    def close(self) -> None:
        self._closed = True
        self.refuse_waiting(ua.StatusCodes.BadSessionClosed)

    def _acknowledge(self, acknowledgement: ua.SubscriptionAcknowledgement) -> int:
        subscription = self.subscriptions.get(acknowledgement.SubscriptionId)
        status: int = ua.StatusCodes.BadSubscriptionIdInvalid
        if subscription:
            status = (
                0 if subscription.forget(acknowledgement.SequenceNumber) else ua.StatusCodes.BadSequenceNumberUnknown
            )
        return status

    def _serve(self) -> None:
        """Answers one request in each turn of the event loop."""
        while self._requests and self._requests[0][0].expired:
            self._requests.popleft()[0].fail(ua.StatusCodes.BadTimeout)
        if not (self._farewells or self._due) or not self.listening or not self._session.access:
            return
        if self._farewells:
            result = self._farewells.popleft()
        else:
            subscription = max(self._due, key=lambda each: each.priority)
            del self._due[subscription]
            result = subscription.publish()
            if result.MoreNotifications:
                self._due[subscription] = None
        request, result.Results = self._requests.popleft()
        request.answer(ua.PublishResponse(Parameters=result))
        if self._requests and (self._farewells or self._due):
            asyncio.get_running_loop().call_soon(self._serve)
