"""The routes by which the console logs in and out."""

from http import HTTPStatus
from typing import Any

from aiohttp import web
from pydantic import BaseModel, ValidationError

from gateway.model.access import Caller
from gateway.outputs.web.messages import CONTEXT, LOGINS, Refusal, read_body, reply


class _Login(BaseModel):
    user: str
    password: str


def session_json(request: web.Request, caller: Caller) -> dict[str, Any]:
    return {"user": caller.user, "access": str(caller.access), "has_users": bool(request.app[CONTEXT].users)}


async def show(request: web.Request) -> web.Response:
    logins = request.app[LOGINS]
    return reply(session_json(request, await logins.identify(request) or logins.caller(None)))


async def log_in(request: web.Request) -> web.Response:
    logins = request.app[LOGINS]
    try:
        login = _Login.model_validate_json(await read_body(request))
    except ValidationError:
        raise Refusal(HTTPStatus.BAD_REQUEST, 'expected {"user": "NAME", "password": "PASSWORD"}') from None
    if not (token := await logins.open_session(request, login.user, login.password)):
        raise Refusal(HTTPStatus.FORBIDDEN, "wrong user name or password")
    response = reply(session_json(request, logins.caller(login.user)))
    logins.set_cookie(request, response, token)
    return response


async def log_out(request: web.Request) -> web.Response:
    logins = request.app[LOGINS]
    response = reply(session_json(request, logins.caller(None)))
    logins.close_session(request, response)
    return response
