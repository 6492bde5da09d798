"""Clients of the gateway's outputs."""

import asyncio
import logging
import os
import time
from contextlib import AsyncExitStack

from asyncua import Client, ua

from benchmarks.harness.processes import PATIENCE
from tests.support.broker import Observer

PUBLISHING_INTERVAL_MS = 500
_ITEMS_A_REQUEST = 500


class Subscriber(Observer):
    """Notes when each message arrives, and leaves the parsing for later."""

    def __init__(self, broker, topics):
        self.telemetry = []  # time.monotonic, payload
        super().__init__(broker, topics)

    def _record(self, client, userdata, message):
        arrived = time.monotonic()
        if message.topic.endswith("/telemetry"):
            self.telemetry.append((arrived, message.payload))
        else:
            super()._record(client, userdata, message)


class _Tally:
    def __init__(self):
        self.notifications = 0

    def datachange_notification(self, *_):
        self.notifications += 1


def subscribe(pipe, listen, node_names, clients, reading):
    """A Worker. Each client monitors every node. A question is answered with the fewest notifications that one got.

    Unless `reading`, they freeze once subscribed, with their connections open and their queues left to fill.
    """
    logging.disable()
    os.nice(10)  # real clients have processors of their own
    asyncio.run(_subscribe(pipe, listen, node_names, [_Tally() for _ in range(clients)], reading))


async def _subscribe(pipe, listen, node_names, tallies, reading):
    async with AsyncExitStack() as connections:
        for tally in tallies:
            client = Client(f"opc.tcp://{listen}", timeout=PATIENCE, watchdog_intervall=PATIENCE)
            await connections.enter_async_context(client)
            namespace = await client.get_namespace_index("urn:flowgw")
            nodes = [client.get_node(ua.NodeId(name, namespace)) for name in node_names]
            subscription = await client.create_subscription(PUBLISHING_INTERVAL_MS, tally)
            for first in range(0, len(nodes), _ITEMS_A_REQUEST):
                batch = nodes[first : first + _ITEMS_A_REQUEST]
                for handle in await subscription.subscribe_data_change(batch, queuesize=100, sampling_interval=0):
                    if isinstance(handle, ua.StatusCode):
                        handle.check()
        pipe.send("ready")
        while True:
            if reading:
                await asyncio.to_thread(pipe.recv)
            else:
                pipe.recv()  # blocks the loop
            pipe.send(min(tally.notifications for tally in tallies))
