"""Accepts connections, and hands each request to its service."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from enum import Enum, auto
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

from asyncua import ua

from gateway.outputs.opcua.stack import attributes, limits, views
from gateway.outputs.opcua.stack.channel import Channel
from gateway.outputs.opcua.stack.codec import Input, decode_parameters
from gateway.outputs.opcua.stack.items import CLOCK_SECONDS
from gateway.outputs.opcua.stack.monitor import Monitor
from gateway.outputs.opcua.stack.requests import Request
from gateway.outputs.opcua.stack.security import Security
from gateway.outputs.opcua.stack.sessions import Sessions
from gateway.outputs.opcua.stack.space import AddressSpace
from gateway.outputs.opcua.stack.subscriptions import Subscriptions

logger = logging.getLogger(__name__)

Handler = Callable[[Request, Any], Awaitable[Any]]

_BULKY_BYTES = 16 * 1024
_TRUST_CHECK_SECONDS = 2.0


class Lane(Enum):
    """Where a request runs. Nothing slow may stand between a client and its next Publish."""

    OPEN = auto()  # in turn, and without a session
    QUICK = auto()  # in turn; a bulky one moves to the next lane
    BULK = auto()  # one at a time, beside the quick ones
    WAITING = auto()  # each in a task of its own, since it waits for a meter


class _Service(NamedTuple):
    request_type: type
    handler: Handler
    lane: Lane
    most_operations: int


class _Connection:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.running: dict[asyncio.Task[None], int] = {}  # with the size of each request

    @property
    def overloaded(self) -> bool:
        return len(self.running) >= limits.RUNNING_REQUESTS or sum(self.running.values()) > limits.MESSAGE_BYTES


class Server:
    def __init__(self, space: AddressSpace, security: Security) -> None:
        self.security = security
        self.monitor = Monitor(space)
        self.subscriptions = subscriptions = Subscriptions(self.monitor)
        self.sessions = sessions = Sessions(security, subscriptions.drop_all_of)
        self._channels: dict[Channel, None] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._services: dict[ua.NodeId, _Service] = {}
        browser = views.Views(space)
        self.offer(ua.FindServersRequest, self._find_servers, Lane.OPEN, 100)
        self.offer(ua.GetEndpointsRequest, self._get_endpoints, Lane.OPEN, 100)
        self.offer(ua.CreateSessionRequest, sessions.create, Lane.OPEN)
        self.offer(ua.ActivateSessionRequest, sessions.activate, Lane.OPEN, 100)
        self.offer(ua.CloseSessionRequest, sessions.close, Lane.OPEN)
        self.offer(ua.CancelRequest, _cancel)
        self.offer(ua.ReadRequest, partial(attributes.read, space))
        self.offer(ua.BrowseRequest, browser.browse, Lane.BULK, limits.NODES_PER_BROWSE)
        self.offer(ua.BrowseNextRequest, browser.browse_next, Lane.BULK, limits.NODES_PER_BROWSE)
        self.offer(ua.TranslateBrowsePathsToNodeIdsRequest, browser.translate, Lane.BULK, limits.NODES_PER_BROWSE)
        self.offer(ua.RegisterNodesRequest, views.register_nodes)
        self.offer(ua.UnregisterNodesRequest, views.unregister_nodes)
        self.offer(ua.CreateSubscriptionRequest, subscriptions.create)
        self.offer(ua.ModifySubscriptionRequest, subscriptions.modify)
        self.offer(ua.SetPublishingModeRequest, subscriptions.set_publishing_mode, Lane.QUICK, limits.SUBSCRIPTIONS)
        self.offer(ua.DeleteSubscriptionsRequest, subscriptions.delete, Lane.QUICK, limits.SUBSCRIPTIONS)
        self.offer(ua.TransferSubscriptionsRequest, subscriptions.transfer, Lane.QUICK, limits.SUBSCRIPTIONS)
        self.offer(ua.PublishRequest, subscriptions.publish, Lane.QUICK, limits.SUBSCRIPTIONS)
        self.offer(ua.RepublishRequest, subscriptions.republish)
        self.offer(ua.CreateMonitoredItemsRequest, subscriptions.create_items)
        self.offer(ua.ModifyMonitoredItemsRequest, subscriptions.modify_items)
        self.offer(ua.SetMonitoringModeRequest, subscriptions.set_monitoring_mode)
        self.offer(ua.DeleteMonitoredItemsRequest, subscriptions.delete_items)

    def offer(
        self, request_type: Any, handler: Handler, lane: Lane = Lane.QUICK, most: int = limits.NODES_PER_REQUEST
    ) -> None:
        """Adds a service. Its handler returns the response, or None if it will answer later."""
        self._services[request_type().TypeId] = _Service(request_type, handler, lane, most)

    async def listen(self, host: str, port: int) -> asyncio.Server:
        return await asyncio.start_server(self._accept, host, port, backlog=limits.CONNECTIONS)

    async def run(self, listener: asyncio.Server) -> None:
        """Until it is cancelled."""
        try:
            async with asyncio.TaskGroup() as upkeep:
                upkeep.create_task(self._keep_time())
                upkeep.create_task(self._follow_trust())
        finally:
            listener.close()
            self.subscriptions.close()
            for channel in self._channels:
                channel.close(ua.StatusCodes.BadServerHalted)
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _spawn(self, work: Any) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        channel = Channel(reader, writer, self.security)
        if len(self._channels) >= limits.CONNECTIONS:
            # The oldest without a session goes, which is the newcomer itself if all the others have one.
            in_use = self._channels_in_use()
            spare = next((each for each in self._channels if each not in in_use), channel)
            spare.close(ua.StatusCodes.BadTcpServerTooBusy)
            self._channels.pop(spare, None)
        if not channel.closed:
            self._channels[channel] = None
            self._spawn(self._converse(_Connection(channel)))

    async def _converse(self, connection: _Connection) -> None:
        channel = connection.channel
        try:
            await channel.greet()
            while message := await channel.receive():
                await self._dispatch(connection, *message)
        except ua.UaStatusCodeError as error:
            logger.debug("closed the connection from %s: %s", channel.peer, error)
            channel.close(error.code)
        except (OSError, asyncio.IncompleteReadError):
            pass
        except Exception:
            logger.exception("the OPC UA connection from %s failed", channel.peer)
        finally:
            channel.close()
            self._channels.pop(channel, None)

    async def _dispatch(self, connection: _Connection, request_id: int, body: bytes) -> None:
        data = Input(body)
        service = self._services.get(data.take(ua.NodeId))
        request = Request(connection.channel, request_id, data.take(ua.RequestHeader))
        if service is None:
            request.fail(ua.StatusCodes.BadServiceUnsupported)
        elif service.lane is Lane.OPEN or (service.lane is Lane.QUICK and len(body) < _BULKY_BYTES):
            await self._serve(service, request, data)
        elif connection.overloaded:
            request.fail(ua.StatusCodes.BadServerTooBusy)
        else:
            # Not the connection's own task: hanging up must not cancel a write.
            work = self._serve if service.lane is Lane.WAITING else self._serve_in_turn
            task = self._spawn(work(service, request, data))
            connection.running[task] = len(body)
            task.add_done_callback(connection.running.pop)

    async def _serve_in_turn(self, service: _Service, request: Request, data: Input) -> None:
        async with request.channel.bulk_turn():
            if not request.channel.closed:
                await self._serve(service, request, data)

    async def _serve(self, service: _Service, request: Request, data: Input) -> None:
        try:
            if service.lane is not Lane.OPEN:
                request.session = self.sessions.of(request)
            parameters = await decode_parameters(service.request_type, data, service.most_operations)
            if response := await service.handler(request, parameters):
                await request.answer_paced(response)
        except ua.UaStatusCodeError as error:
            request.fail(error.code)
        except Exception:
            logger.exception("%s from %s failed", service.request_type.__name__, request.channel.peer)
            request.fail(ua.StatusCodes.BadInternalError)

    def _channels_in_use(self) -> set[Channel]:
        return {session.channel for session in self.sessions.by_token.values() if session.login}

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(CLOCK_SECONDS)
            self.sessions.expire()
            now = monotonic()
            for channel in self._channels_in_use():
                channel.last_had_session = now
            for channel in self._channels:
                if now > min(channel.expires, channel.last_had_session + limits.LOGIN_SECONDS):
                    channel.close(ua.StatusCodes.BadTimeout)
            await self.monitor.sample_clocked()

    async def _follow_trust(self) -> None:
        """Cuts off a client whose certificate has left the trusted folder."""
        while True:
            await asyncio.sleep(_TRUST_CHECK_SECONDS)
            if in_use := {channel.certificate for channel in self._channels if channel.certificate}:
                revoked = in_use - await self.security.in_thread(self.security.trust.still_trusted, in_use)
                for channel in self._channels:
                    if channel.certificate in revoked:
                        logger.warning("cut off the OPC UA client at %s, which is no longer trusted", channel.peer)
                        channel.close(ua.StatusCodes.BadCertificateUntrusted)

    async def _find_servers(self, request: Request, parameters: ua.FindServersParameters) -> ua.FindServersResponse:
        wanted = not parameters.ServerUris or self.security.application_uri in parameters.ServerUris
        application = self.security.application(request.channel.url(parameters.EndpointUrl))
        return ua.FindServersResponse(Servers=[application] if wanted else [])

    async def _get_endpoints(self, request: Request, parameters: ua.GetEndpointsParameters) -> ua.GetEndpointsResponse:
        endpoints, profiles = (
            self.security.endpoints(request.channel.url(parameters.EndpointUrl)),
            parameters.ProfileUris,
        )
        return ua.GetEndpointsResponse(
            Endpoints=[each for each in endpoints if not profiles or each.TransportProfileUri in profiles]
        )


async def _cancel(request: Request, parameters: ua.CancelParameters) -> ua.CancelResponse:
    """Cancels nothing: the only slow requests are writes, which never stop half way."""
    return ua.CancelResponse()
