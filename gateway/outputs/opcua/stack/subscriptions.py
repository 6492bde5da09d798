"""The subscription and monitored item services. A session reaches only the subscriptions that it owns."""

import asyncio
import secrets
from collections import deque
from collections.abc import Iterable
from itertools import count

from asyncua import ua

from gateway.outputs.opcua.stack import limits
from gateway.outputs.opcua.stack.codec import Encoded, encode
from gateway.outputs.opcua.stack.events import Event, operands_in, system_event
from gateway.outputs.opcua.stack.items import EventItem, Item, ValueItem
from gateway.outputs.opcua.stack.monitor import Monitor
from gateway.outputs.opcua.stack.pacing import paced
from gateway.outputs.opcua.stack.publisher import Publisher
from gateway.outputs.opcua.stack.quota import OPERANDS, Claim, Quota, claim_of
from gateway.outputs.opcua.stack.requests import Request, check_timestamps, operations
from gateway.outputs.opcua.stack.sessions import Session
from gateway.outputs.opcua.stack.subscription import Subscription

Status = ua.StatusCodes

_DETACHED_AT_ONCE = 300


class Subscriptions:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._quota = Quota(self._expire)
        self.by_id: dict[int, Subscription] = {}
        self._ids = count(1 + secrets.randbelow(2**30))  # an id from before a restart must not name a new one
        self._item_ids = count(1)
        self._leftovers: deque[Item] = deque()  # of deleted subscriptions

    async def create(self, request: Request, wanted: ua.CreateSubscriptionParameters) -> ua.CreateSubscriptionResponse:
        if len(request.session.publisher.subscriptions) >= limits.SUBSCRIPTIONS_PER_SESSION or (
            len(self.by_id) >= limits.SUBSCRIPTIONS and not self._drop_an_abandoned()
        ):
            raise ua.UaStatusCodeError(Status.BadTooManySubscriptions)
        subscription = Subscription(next(self._ids), request.session, self._expire)
        self.by_id[subscription.id] = subscription
        subscription.enabled = wanted.PublishingEnabled
        result = ua.CreateSubscriptionResult(subscription.id, *_revise(subscription, wanted))
        return ua.CreateSubscriptionResponse(Parameters=result)

    async def modify(self, request: Request, wanted: ua.ModifySubscriptionParameters) -> ua.ModifySubscriptionResponse:
        result = ua.ModifySubscriptionResult(*_revise(_owned(request.session, wanted.SubscriptionId), wanted))
        return ua.ModifySubscriptionResponse(Parameters=result)

    async def set_publishing_mode(
        self, request: Request, wanted: ua.SetPublishingModeParameters
    ) -> ua.SetPublishingModeResponse:
        results = []
        async for identifier in operations(wanted.SubscriptionIds):
            if subscription := request.session.publisher.subscriptions.get(identifier):
                subscription.enabled = wanted.PublishingEnabled
            results.append(ua.StatusCode(0 if subscription else Status.BadSubscriptionIdInvalid))
        return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))

    async def delete(
        self, request: Request, wanted: ua.DeleteSubscriptionsParameters
    ) -> ua.DeleteSubscriptionsResponse:
        results = []
        async for identifier in operations(wanted.SubscriptionIds):
            if subscription := request.session.publisher.subscriptions.get(identifier):
                self._delete(subscription)
            results.append(ua.StatusCode(0 if subscription else Status.BadSubscriptionIdInvalid))
        return ua.DeleteSubscriptionsResponse(Results=results)

    async def transfer(
        self, request: Request, wanted: ua.TransferSubscriptionsParameters
    ) -> ua.TransferSubscriptionsResponse:
        results = []
        async for identifier in operations(wanted.SubscriptionIds):
            try:
                subscription = self._take_over(request.session, identifier)
            except ua.UaStatusCodeError as error:
                results.append(ua.TransferResult(ua.StatusCode(error.code)))
                continue
            results.append(ua.TransferResult(ua.StatusCode(), list(subscription.unacknowledged)))
            if wanted.SendInitialValues:
                await self.resend(request.session, identifier)
        return ua.TransferSubscriptionsResponse(Parameters=ua.TransferSubscriptionsResult(results))

    async def publish(self, request: Request, wanted: ua.PublishParameters) -> None:
        request.session.publisher.accept(request, wanted.SubscriptionAcknowledgements)

    async def republish(self, request: Request, wanted: ua.RepublishParameters) -> ua.RepublishResponse:
        kept = _owned(request.session, wanted.SubscriptionId).unacknowledged.get(wanted.RetransmitSequenceNumber)
        if kept is None:
            raise ua.UaStatusCodeError(Status.BadMessageNotAvailable)
        return ua.RepublishResponse(NotificationMessage=kept[0])

    async def create_items(
        self, request: Request, wanted: ua.CreateMonitoredItemsParameters
    ) -> ua.CreateMonitoredItemsResponse:
        timestamps, results = check_timestamps(wanted.TimestampsToReturn), []
        async for each in operations(wanted.ItemsToCreate):
            subscription = _owned(request.session, wanted.SubscriptionId)  # it may end while this gives way
            try:
                result = self._create_item(subscription, each, timestamps)
            except ua.UaStatusCodeError as error:
                result = ua.MonitoredItemCreateResult(ua.StatusCode(error.code))
            results.append(Encoded(encode(result)))
        return ua.CreateMonitoredItemsResponse(Results=results)

    async def modify_items(
        self, request: Request, wanted: ua.ModifyMonitoredItemsParameters
    ) -> ua.ModifyMonitoredItemsResponse:
        subscription = _owned(request.session, wanted.SubscriptionId)
        timestamps, results = check_timestamps(wanted.TimestampsToReturn), []
        async for each in operations(wanted.ItemsToModify):
            try:
                item = _item(subscription, each.MonitoredItemId)
                growth: Claim = {OPERANDS: operands_in(each.RequestedParameters.Filter) - item.operands}
                self._quota.make_room(subscription, growth)
                item.revise(each.RequestedParameters, timestamps)
                self._quota.take(subscription, growth)
                results.append(ua.MonitoredItemModifyResult(ua.StatusCode(), item.interval * 1000, item.queue_size))
            except ua.UaStatusCodeError as error:
                results.append(ua.MonitoredItemModifyResult(ua.StatusCode(error.code)))
        return ua.ModifyMonitoredItemsResponse(Results=results)

    async def set_monitoring_mode(
        self, request: Request, wanted: ua.SetMonitoringModeParameters
    ) -> ua.SetMonitoringModeResponse:
        subscription, results = _owned(request.session, wanted.SubscriptionId), []
        async for identifier in operations(wanted.MonitoredItemIds):
            if item := subscription.items.get(identifier):
                item.set_mode(wanted.MonitoringMode)
            results.append(ua.StatusCode(0 if item else Status.BadMonitoredItemIdInvalid))
        return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))

    async def delete_items(
        self, request: Request, wanted: ua.DeleteMonitoredItemsParameters
    ) -> ua.DeleteMonitoredItemsResponse:
        subscription, results = _owned(request.session, wanted.SubscriptionId), []
        async for identifier in operations(wanted.MonitoredItemIds):
            if item := subscription.items.pop(identifier, None):
                self._quota.give_back(subscription, claim_of(item))
                self._monitor.detach(item)
            results.append(ua.StatusCode(0 if item else Status.BadMonitoredItemIdInvalid))
        subscription.forget_deleted_items()
        return ua.DeleteMonitoredItemsResponse(Results=results)

    def handles(self, session: Session, identifier: int) -> dict[int, int]:
        """The client's handle for each item id."""
        return {item_id: item.handle for item_id, item in _owned(session, identifier).items.items()}

    async def resend(self, session: Session, identifier: int) -> None:
        async for item in paced(list(_owned(session, identifier).items.values())):
            if isinstance(item, ValueItem) and not item.queue:
                item.resend()

    async def refresh(self, session: Session, identifier: int, item_id: int | None, retained: Iterable[Event]) -> None:
        """Repeats the conditions that still call for attention, between the two marks that frame a refresh."""
        subscription = _owned(session, identifier)
        chosen = subscription.items.values() if item_id is None else [_item(subscription, item_id)]
        items = [item for item in chosen if isinstance(item, EventItem)]
        start = system_event(ua.ObjectIds.RefreshStartEventType, "Refresh started")
        for item in items:
            item.enqueue(start)
        async for event in paced(retained):
            for item in items:
                item.offer(event)
        end = system_event(ua.ObjectIds.RefreshEndEventType, "Refresh ended")
        for item in items:
            item.enqueue(end)

    def drop_all_of(self, publisher: Publisher) -> None:
        for subscription in list(publisher.subscriptions.values()):
            self._delete(subscription)

    def close(self) -> None:
        for subscription in self.by_id.values():
            subscription.stop()

    def _create_item(
        self, subscription: Subscription, wanted: ua.MonitoredItemCreateRequest, timestamps: int
    ) -> ua.MonitoredItemCreateResult:
        item = self._monitor.item_for(wanted.ItemToMonitor, subscription)
        item.revise(wanted.RequestedParameters, timestamps)
        claim = claim_of(item)
        self._quota.make_room(subscription, claim)
        self._quota.take(subscription, claim)
        identifier = next(self._item_ids) % 2**32
        subscription.items[identifier] = item
        self._monitor.attach(item)
        item.set_mode(wanted.MonitoringMode)
        return ua.MonitoredItemCreateResult(ua.StatusCode(), identifier, item.interval * 1000, item.queue_size)

    def _take_over(self, session: Session, identifier: int) -> Subscription:
        if (subscription := self.by_id.get(identifier)) is None:
            raise ua.UaStatusCodeError(Status.BadSubscriptionIdInvalid)
        old, new = subscription.publisher, session.publisher
        if old is not new:
            if not session.may_inherit_from(subscription.session):
                raise ua.UaStatusCodeError(Status.BadUserAccessDenied)
            if len(new.subscriptions) >= limits.SUBSCRIPTIONS_PER_SESSION:
                raise ua.UaStatusCodeError(Status.BadTooManySubscriptions)
            old.release(subscription, Status.GoodSubscriptionTransferred)
            subscription.session, new.subscriptions[identifier] = session, subscription
        return subscription

    def _drop_an_abandoned(self) -> bool:
        """What a vanished client left behind gives way to a client that is here."""
        subscription = next((each for each in self.by_id.values() if each.publisher.abandoned), None)
        if subscription:
            self._expire(subscription)
        return subscription is not None

    def _expire(self, subscription: Subscription) -> None:
        self._delete(subscription, Status.BadTimeout)

    def _delete(self, subscription: Subscription, farewell: int | None = None) -> None:
        del self.by_id[subscription.id]
        self._quota.forget(subscription)
        subscription.stop()
        subscription.publisher.release(subscription, farewell)
        if not self._leftovers:
            asyncio.get_running_loop().call_soon(self._detach_leftovers)
        self._leftovers += subscription.items.values()
        subscription.items.clear()
        subscription.ready.clear()
        subscription.deferred.clear()

    def _detach_leftovers(self) -> None:
        for _ in range(min(len(self._leftovers), _DETACHED_AT_ONCE)):
            self._monitor.detach(self._leftovers.popleft())
        if self._leftovers:
            asyncio.get_running_loop().call_soon(self._detach_leftovers)


def _owned(session: Session, identifier: int) -> Subscription:
    if (subscription := session.publisher.subscriptions.get(identifier)) is None:
        raise ua.UaStatusCodeError(Status.BadSubscriptionIdInvalid)
    subscription.stay_alive()
    return subscription


def _item(subscription: Subscription, identifier: int) -> Item:
    if (item := subscription.items.get(identifier)) is None:
        raise ua.UaStatusCodeError(Status.BadMonitoredItemIdInvalid)
    return item


def _revise(
    subscription: Subscription, wanted: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters
) -> tuple[float, int, int]:
    subscription.revise(wanted)
    return subscription.interval * 1000, subscription.lifetime_count, subscription.keep_alive_count
