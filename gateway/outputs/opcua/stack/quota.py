"""How much all subscriptions together may watch. It bounds memory, and the work that one reading or event makes."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping

from asyncua import ua

from gateway.outputs.opcua.stack import limits
from gateway.outputs.opcua.stack.items import Item, ValueItem
from gateway.outputs.opcua.stack.subscription import Subscription

Claim = Mapping[Hashable, int]

OPERANDS = "operands"
_ITEMS, _EVENT_ITEMS = "items", "event items"


def claim_of(item: Item) -> Claim:
    if isinstance(item, ValueItem):
        return {_ITEMS: 1, ("owner", item.watch.owner): 1}
    return {_ITEMS: 1, _EVENT_ITEMS: 1, OPERANDS: item.operands}


class Quota:
    def __init__(self, drop: Callable[[Subscription], None]) -> None:
        self._drop = drop
        self._used: Counter[Hashable] = Counter()
        self._held: dict[Subscription, Counter[Hashable]] = {}

    def make_room(self, subscription: Subscription, claim: Claim) -> None:
        """What a vanished client left behind gives way to a client that is here."""
        most: Claim = {
            _ITEMS: limits.MONITORED_ITEMS,
            _EVENT_ITEMS: limits.EVENT_ITEMS,
            OPERANDS: limits.WHERE_OPERANDS,
        }
        for what, amount in claim.items():
            while self._used[what] + amount > most.get(what, limits.ITEMS_PER_OWNER):
                spare = next(
                    (each for each, held in self._held.items() if held[what] and each.publisher.abandoned), None
                )
                if spare is None or subscription.publisher.abandoned:
                    raise ua.UaStatusCodeError(ua.StatusCodes.BadTooManyMonitoredItems)
                self._drop(spare)

    def take(self, subscription: Subscription, claim: Claim) -> None:
        self._held.setdefault(subscription, Counter()).update(claim)
        self._used.update(claim)

    def give_back(self, subscription: Subscription, claim: Claim) -> None:
        self._held[subscription].subtract(claim)
        self._used.subtract(claim)

    def forget(self, subscription: Subscription) -> None:
        self._used.subtract(self._held.pop(subscription, Counter()))
