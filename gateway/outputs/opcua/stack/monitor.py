"""Carries changes to the items that watch them. What nobody watches costs a failed dictionary lookup."""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from time import monotonic

from asyncua import ua

from gateway.outputs.opcua.stack.attributes import read_attribute, read_part
from gateway.outputs.opcua.stack.events import Event
from gateway.outputs.opcua.stack.items import EventItem, Item, ValueItem
from gateway.outputs.opcua.stack.nodes import CLOCK, Node, Sample, Scale
from gateway.outputs.opcua.stack.pacing import paced
from gateway.outputs.opcua.stack.space import AddressSpace
from gateway.outputs.opcua.stack.subscription import Subscription

_NO_SCALE = Scale()
_BY_USER = (ua.AttributeIds.UserAccessLevel, ua.AttributeIds.UserExecutable)
_UNWATCHABLE = (
    ua.StatusCodes.BadAttributeIdInvalid,
    ua.StatusCodes.BadIndexRangeInvalid,
    ua.StatusCodes.BadDataEncodingInvalid,
    ua.StatusCodes.BadDataEncodingUnsupported,
)


class Watch:
    """An attribute that is sampled once for all the items on it. It outlives its node, which a reload may restore."""

    __slots__ = ("_private", "data_type", "feed", "items", "key", "node_id", "owner", "read", "scale")
    read: Callable[[], Sample]

    def __init__(self, node: Node, wanted: ua.ReadValueId, subscription: Subscription) -> None:
        is_value = wanted.AttributeId == ua.AttributeIds.Value
        shared = is_value and not wanted.IndexRange
        self.key: Hashable = node.id if shared else object()
        self.node_id, self.owner = node.id, node.owner
        self.feed = node.feed if is_value else CLOCK if wanted.AttributeId in _BY_USER else None
        self.data_type = node.data_type if is_value else None
        self.scale = _NO_SCALE
        self.items: dict[ValueItem, None] = {}
        self._private = None if shared else (replace(wanted, DataEncoding=ua.QualifiedName()), subscription)
        self.bind(node)

    def bind(self, node: Node | None) -> None:
        if node and self.data_type is not None:
            self.scale = node.scale or _NO_SCALE
        if self._private:
            wanted, subscription = self._private
            self.read = lambda: read_part(node, wanted, subscription.session.access)
        else:
            self.read = node.read if node and node.read else partial(read_attribute, node, ua.AttributeIds.Value)

    def sample(self, now: float) -> None:
        sample = self.read()
        for item in self.items:
            item.offer(sample, now)


class Monitor:
    def __init__(self, space: AddressSpace) -> None:
        self._space = space
        self._watches: dict[Hashable, Watch] = {}
        self._by_feed: dict[Hashable, dict[Watch, None]] = {}
        self._by_owner: dict[Hashable, dict[Watch, None]] = {}
        self._event_items: dict[EventItem, None] = {}

    def notify(self, feed: Hashable) -> None:
        """The values on this feed may have changed."""
        if watches := self._by_feed.get(feed):
            now = monotonic()
            for watch in watches:
                watch.sample(now)

    def rebind(self, owner: str) -> None:
        """This owner's nodes have come, gone or changed."""
        now = monotonic()
        for watch in self._by_owner.get(owner, ()):
            scale = watch.scale
            watch.bind(self._space.find(watch.node_id))
            if watch.scale == scale:
                watch.sample(now)
            else:
                for item in watch.items:
                    item.change_meaning()
                # A new unit is announced just ahead of the value that is in it. Until then the node has the old one.
                asyncio.get_running_loop().call_soon(watch.sample, now)

    def emit(self, event: Event) -> None:
        for item in self._event_items:
            item.offer(event)

    async def sample_clocked(self) -> None:
        async for watch in paced(list(self._by_feed.get(CLOCK, ()))):
            watch.sample(monotonic())

    def item_for(self, wanted: ua.ReadValueId, subscription: Subscription) -> Item:
        """It hears nothing until it is attached."""
        if (node := self._space.find(wanted.NodeId)) is None:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadNodeIdUnknown)
        sample = read_part(node, wanted, subscription.session.access)
        if sample.status in _UNWATCHABLE:
            raise ua.UaStatusCodeError(sample.status)
        if wanted.AttributeId != ua.AttributeIds.EventNotifier:
            watch = Watch(node, wanted, subscription)
            return ValueItem(subscription, self._watches.get(watch.key, watch))
        if not sample.value:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadNotReadable)
        return EventItem(subscription, node.owner)

    def attach(self, item: Item) -> None:
        if isinstance(item, EventItem):
            self._event_items[item] = None
        elif isinstance(item, ValueItem):
            watch = self._watches[item.watch.key] = item.watch
            watch.items[item] = None
            for index, key in (self._by_feed, watch.feed), (self._by_owner, watch.owner):
                index.setdefault(key, {})[watch] = None

    def detach(self, item: Item) -> None:
        item.set_mode(ua.MonitoringMode.Disabled)
        if isinstance(item, EventItem):
            del self._event_items[item]
        elif isinstance(item, ValueItem):
            watch = item.watch
            del watch.items[item]
            if not watch.items:
                del self._watches[watch.key]
                for index, key in (self._by_feed, watch.feed), (self._by_owner, watch.owner):
                    del index[key][watch]
                    if not index[key]:
                        del index[key]
