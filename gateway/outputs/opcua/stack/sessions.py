"""Sessions: who a client is, which channel may speak for it, and when it ends."""

import logging
import secrets
from collections.abc import Callable
from itertools import count
from time import monotonic
from typing import Any, NamedTuple

from asyncua import ua
from cryptography import x509
from cryptography.exceptions import InvalidSignature

from gateway.model.access import Access
from gateway.outputs.opcua.stack import limits
from gateway.outputs.opcua.stack.channel import Channel
from gateway.outputs.opcua.stack.publisher import Publisher
from gateway.outputs.opcua.stack.requests import Request
from gateway.outputs.opcua.stack.security import Security, first_certificate, names_in

logger = logging.getLogger(__name__)

_NONCE_BYTES = 32


class Login(NamedTuple):
    user: str | None  # None is anonymous
    credential: str | None = None


class Continuations:
    """Where paged results left off. The oldest gives way, so a client that abandons them is never stuck."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._positions: dict[bytes, Any] = {}

    def keep(self, position: Any) -> bytes:
        if len(self._positions) >= self._capacity:
            del self._positions[next(iter(self._positions))]
        token = secrets.token_bytes(16)
        self._positions[token] = position
        return token

    def take(self, token: bytes) -> Any:
        return self._positions.pop(token, None)


class Session:
    def __init__(self, number: int, channel: Channel, timeout: float, security: Security) -> None:
        self.id = ua.NodeId(number, 1)
        self.token = ua.NodeId(secrets.token_bytes(_NONCE_BYTES), 1)
        self.nonce = secrets.token_bytes(_NONCE_BYTES)
        self.channel = channel
        self.timeout = timeout
        self.last_used = monotonic()
        self.login: Login | None = None
        self.publisher = Publisher(self)
        self.browses = Continuations(limits.NODES_PER_BROWSE)
        self.histories = Continuations(limits.NODES_PER_HISTORY_READ)
        self._security = security

    @property
    def user(self) -> str | None:
        return self.login.user if self.login else None

    @property
    def access(self) -> Access:
        """Looked up at each use, so that a reload takes effect at once."""
        if self.login is None:
            return Access.NONE
        if self.login.user is None:
            return self._security.anonymous
        users = self._security.users
        if users.credential_of(self.login.user) != self.login.credential:
            return Access.NONE
        return users.access_of(self.login.user) or Access.NONE

    def may_inherit_from(self, other: "Session") -> bool:
        """Anonymous clients can be told apart by their certificates alone."""
        if self.login != other.login or self.channel.policy.Mode < other.channel.policy.Mode:
            return False
        certificate = self.channel.certificate
        return self.user is not None or (certificate is not None and certificate == other.channel.certificate)


class Sessions:
    def __init__(self, security: Security, drop_subscriptions: Callable[[Publisher], None]) -> None:
        self._security = security
        self._drop_subscriptions = drop_subscriptions
        self._numbers = count(1)
        self.by_token: dict[ua.NodeId, Session] = {}

    def of(self, request: Request) -> Session:
        """The active session that a request speaks for."""
        session = self._on_own_channel(request)
        if session.login is None:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSessionNotActivated)
        if not session.access:
            self.end(session)
            raise ua.UaStatusCodeError(ua.StatusCodes.BadUserAccessDenied)
        session.last_used = monotonic()
        return session

    async def create(self, request: Request, parameters: ua.CreateSessionParameters) -> ua.CreateSessionResponse:
        channel, security = request.channel, self._security
        if not security.offers(channel.policy.Mode):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSecurityPolicyRejected)
        signature = ua.SignatureData()
        if channel.certificate:
            _check_application(channel.certificate, parameters)
            challenge = channel.policy.peer_certificate + parameters.ClientNonce
            signed = await security.in_thread(channel.policy.asymmetric_cryptography.signature, challenge)
            signature = ua.SignatureData(channel.policy.AsymmetricSignatureURI, signed)
        self._make_room()
        timeout = limits.clamp(parameters.RequestedSessionTimeout / 1000 or 60.0, limits.SESSION_TIMEOUT)
        session = Session(next(self._numbers), channel, timeout, security)
        self.by_token[session.token] = session
        if parameters.MaxResponseMessageSize:
            channel.largest_response = min(channel.largest_response, parameters.MaxResponseMessageSize)
        result = ua.CreateSessionResult(
            SessionId=session.id,
            AuthenticationToken=session.token,
            RevisedSessionTimeout=timeout * 1000,
            ServerNonce=session.nonce,
            ServerCertificate=security.certificate_bytes,
            ServerEndpoints=security.endpoints(channel.url(parameters.EndpointUrl)),
            ServerSignature=signature,
            MaxRequestMessageSize=limits.MESSAGE_BYTES,
        )
        return ua.CreateSessionResponse(Parameters=result)

    async def activate(self, request: Request, parameters: ua.ActivateSessionParameters) -> ua.ActivateSessionResponse:
        """Nothing about the session changes until every check has passed."""
        session, channel = self._named_in(request), request.channel
        moving, nonce = channel is not session.channel, session.nonce
        if moving and (session.login is None or not _same_client(channel, session.channel)):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSecureChannelIdInvalid)
        if channel.certificate:
            await self._check_signature(channel, nonce, parameters.ClientSignature)
        login = await self._log_in(parameters.UserIdentityToken, nonce, channel.peer)
        if self._named_in(request).nonce != nonce:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadNonceInvalid)
        if moving and login != session.login:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadIdentityChangeNotSupported)
        if moving:
            session.publisher.refuse_waiting(ua.StatusCodes.BadSecureChannelIdInvalid)
        session.channel, session.login, session.last_used = channel, login, monotonic()
        session.nonce = secrets.token_bytes(_NONCE_BYTES)
        channel.logged_in()
        logger.debug("session %s activated from %s", session.id.Identifier, channel.peer)
        return ua.ActivateSessionResponse(Parameters=ua.ActivateSessionResult(session.nonce))

    async def close(self, request: Request, delete_subscriptions: bool) -> ua.CloseSessionResponse:
        self.end(self._on_own_channel(request), keep_subscriptions=not delete_subscriptions)
        return ua.CloseSessionResponse()

    def end(self, session: Session, *, keep_subscriptions: bool = False) -> None:
        """Subscriptions that are kept wait out their lifetime for another session to take them over."""
        del self.by_token[session.token]
        session.publisher.close()
        if not keep_subscriptions:
            self._drop_subscriptions(session.publisher)

    def expire(self) -> None:
        now = monotonic()
        for session in list(self.by_token.values()):
            idle = now - session.last_used
            if session.login is None:
                if session.channel.closed or idle > limits.LOGIN_SECONDS:
                    self.end(session)
            elif not session.access:
                logger.info("ended an OPC UA session of %s, who was removed or has a new password", session.user)
                self.end(session)
            elif idle > session.timeout:
                self.end(session, keep_subscriptions=True)

    def _make_room(self) -> None:
        """Clients that vanished or never logged in must not lock out one that is here."""
        if len(self.by_token) < limits.SESSIONS:
            return
        spare = [session for session in self.by_token.values() if session.login is None or session.channel.closed]
        if not spare:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadTooManySessions)
        self.end(min(spare, key=_worth))

    def _named_in(self, request: Request) -> Session:
        if (session := self.by_token.get(request.header.AuthenticationToken)) is None:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSessionIdInvalid)
        return session

    def _on_own_channel(self, request: Request) -> Session:
        session = self._named_in(request)
        if session.channel is not request.channel:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSecureChannelIdInvalid)
        return session

    async def _check_signature(self, channel: Channel, nonce: bytes, signature: ua.SignatureData) -> None:
        verify = channel.policy.asymmetric_cryptography.verify
        try:
            await self._security.in_thread(verify, self._security.certificate_bytes + nonce, signature.Signature or b"")
        except InvalidSignature:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadApplicationSignatureInvalid) from None

    async def _log_in(self, token: Any, nonce: bytes, peer: str) -> Login:
        security = self._security
        if isinstance(token, ua.UserNameIdentityToken):
            name, password = token.UserName or "", await security.in_thread(security.decrypt_password, token, nonce)
            if not await security.users.authenticate(name, password, peer):
                raise ua.UaStatusCodeError(ua.StatusCodes.BadUserAccessDenied)
            return Login(name, security.users.credential_of(name))
        absent = isinstance(token, ua.ExtensionObject) and token.TypeId.is_null()
        if security.anonymous and (absent or isinstance(token, ua.AnonymousIdentityToken)):
            return Login(None)
        raise ua.UaStatusCodeError(ua.StatusCodes.BadIdentityTokenRejected)


def _worth(session: Session) -> tuple[bool, bool, float]:
    """Orders the sessions that may go. A lost client goes before one that is still logging in."""
    return not session.channel.closed, bool(session.publisher.subscriptions), session.last_used


def _same_client(new: Channel, old: Channel) -> bool:
    return bool(new.certificate == old.certificate and new.policy.Mode == old.policy.Mode)


def _check_application(certificate: x509.Certificate, parameters: ua.CreateSessionParameters) -> None:
    if first_certificate(parameters.ClientCertificate) != certificate:
        raise ua.UaStatusCodeError(ua.StatusCodes.BadCertificateInvalid)
    if len(parameters.ClientNonce or b"") < _NONCE_BYTES:
        raise ua.UaStatusCodeError(ua.StatusCodes.BadNonceInvalid)
    if parameters.ClientDescription.ApplicationUri not in names_in(certificate, x509.UniformResourceIdentifier):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadCertificateUriInvalid)
