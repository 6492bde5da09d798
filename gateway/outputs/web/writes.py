"""The routes that hand a request to the write service."""

from http import HTTPStatus

from aiohttp import web

from gateway.model.writes import ErrorCode, RequestKind
from gateway.outputs.web.guard import CALLER
from gateway.outputs.web.messages import CONTEXT, LOGINS, read_body, reply

STATUS_BY_CODE = {
    ErrorCode.BAD_REQUEST: HTTPStatus.BAD_REQUEST,
    ErrorCode.UNKNOWN_POINT: HTTPStatus.NOT_FOUND,
    ErrorCode.READ_ONLY: HTTPStatus.UNPROCESSABLE_ENTITY,
    ErrorCode.FORBIDDEN: HTTPStatus.FORBIDDEN,
    ErrorCode.INVALID_VALUE: HTTPStatus.UNPROCESSABLE_ENTITY,
    ErrorCode.OUT_OF_RANGE: HTTPStatus.UNPROCESSABLE_ENTITY,
    ErrorCode.RATE_LIMITED: HTTPStatus.TOO_MANY_REQUESTS,
    ErrorCode.BUSY: HTTPStatus.CONFLICT,
    ErrorCode.STORAGE_FAILED: HTTPStatus.SERVICE_UNAVAILABLE,
    ErrorCode.DEVICE_OFFLINE: HTTPStatus.SERVICE_UNAVAILABLE,
    ErrorCode.DEVICE_REJECTED: HTTPStatus.BAD_GATEWAY,
    ErrorCode.VERIFY_FAILED: HTTPStatus.BAD_GATEWAY,
    ErrorCode.COMMAND_FAILED: HTTPStatus.BAD_GATEWAY,
    ErrorCode.OUTCOME_UNKNOWN: HTTPStatus.GATEWAY_TIMEOUT,
}


async def set_values(request: web.Request) -> web.Response:
    return await _write(request, "set")


async def run_command(request: web.Request) -> web.Response:
    return await _write(request, "command")


async def _write(request: web.Request, kind: RequestKind) -> web.Response:
    payload = await read_body(request)
    caller = request.app[LOGINS].caller(request[CALLER].user)  # a reload may have come while the body did
    request_id, result = await request.app[CONTEXT].writer.request(request.match_info["device"], kind, payload, caller)
    return reply(result.to_json(request_id), STATUS_BY_CODE[result.error.code] if result.error else HTTPStatus.OK)
