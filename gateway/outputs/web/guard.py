"""What a request must pass before a handler sees it, and the headers that confine the browser."""

import ipaddress
import socket
from collections.abc import Container
from http import HTTPStatus

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from gateway.config.http import HttpConfig
from gateway.files.errors import shown
from gateway.model.access import Access, Caller
from gateway.outputs.web.logins import is_from_console
from gateway.outputs.web.messages import LOGINS, Refusal

CALLER = web.RequestKey("caller", Caller)

_SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


async def add_security_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_SECURITY_HEADERS)
    response.headers.setdefault(hdrs.CACHE_CONTROL, "no-store")
    response.headers[hdrs.SERVER] = "flowgw"


class Guard:
    """A route needs read access unless it is listed here. Probes answer under any name, and to anyone."""

    def __init__(self, config: HttpConfig, probes: Container[object], open_to_all: Container[object]) -> None:
        own_name = socket.gethostname().lower()
        self._names = {"localhost", own_name, f"{own_name}.local", config.listen.host, *config.host_names}
        self._probes = probes
        self._open_to_all = open_to_all

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if request.match_info.handler not in self._probes:
                self._check_host(request)
                self._check_origin(request)
                _check_route(request)
                if request.match_info.handler not in self._open_to_all:
                    request[CALLER] = await _reader(request)
            return await handler(request)
        except Refusal as refusal:
            return refusal.response()

    def _check_host(self, request: web.Request) -> None:
        """DNS rebinding brings a browser here under a name that a stranger controls; it cannot use an address."""
        host = request.headers.get(hdrs.HOST)
        if host and not self._is_ours(host):
            advice = "use its IP address, or add the name to http.host_names in the site file"
            raise Refusal(HTTPStatus.FORBIDDEN, f"this gateway does not answer to {shown(host)}; {advice}")

    def _check_origin(self, request: web.Request) -> None:
        """Browsers say which page a request comes from. Scripts say nothing, and no page can drive one."""
        if request.method in (hdrs.METH_GET, hdrs.METH_HEAD):
            return
        origin = request.headers.get(hdrs.ORIGIN)
        page_host = (origin or "").partition("://")[2].lower()
        if site := request.headers.get("Sec-Fetch-Site"):  # holds even behind a proxy that rewrites Host
            allowed = site == "same-origin" and (origin is None or self._is_ours(page_host))
        else:
            allowed = origin is None or page_host == request.headers.get(hdrs.HOST, "").lower() != ""
        if not allowed:
            raise Refusal(HTTPStatus.FORBIDDEN, "requests from another site's pages are refused")

    def _is_ours(self, host: str) -> bool:
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name.lower().removesuffix(".") in self._names
        return True


def _check_route(request: web.Request) -> None:
    error = request.match_info.http_exception
    if isinstance(error, web.HTTPMethodNotAllowed):
        methods = error.headers[hdrs.ALLOW]
        raise Refusal(HTTPStatus.METHOD_NOT_ALLOWED, f"this path takes {methods}", {hdrs.ALLOW: methods})
    if error is not None:
        raise Refusal(HTTPStatus.NOT_FOUND, "there is no such path; /api/openapi.json lists them")


async def _reader(request: web.Request) -> Caller:
    caller = await request.app[LOGINS].identify(request)
    if caller and caller.access >= Access.READ:
        return caller
    # The challenge would make a browser cover the console's login form with a prompt of its own.
    challenge = {} if is_from_console(request) else {"WWW-Authenticate": 'Basic realm="flowgw", charset="UTF-8"'}
    message = "log in as a user with read access or more" if caller else "wrong user name or password"
    raise Refusal(HTTPStatus.UNAUTHORIZED, message, challenge)
