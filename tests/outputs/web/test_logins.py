import pytest

from gateway.config import users
from gateway.model.access import Access, Caller
from gateway.outputs.web import logins
from tests.support.web import USERS, basic, open_web, user

RESET = "/api/devices/air1/command", {"command": "reset_totals"}


@pytest.fixture
def hashed(monkeypatch):
    """The passwords that were hashed."""
    passwords, verify = [], users.verify_password

    def noting(password, password_hash):
        passwords.append(password)
        return verify(password, password_hash)

    monkeypatch.setattr(users, "verify_password", noting)
    return passwords


async def test_a_session_from_login_to_logout(locked):
    assert (await locked.log_in("sam", "wrong")).json == (await locked.log_in("nobody")).json
    login = await locked.log_in("sam")
    assert login.json == {"user": "sam", "access": "service", "has_users": True}
    cookie = login.headers["Set-Cookie"]
    assert "HttpOnly" in cookie
    assert "SameSite=Strict" in cookie
    assert (await locked.post(*RESET)).status == 200
    assert locked.site.writer.calls[0].caller == Caller("http", "sam", Access.SERVICE)
    await locked.request("DELETE", "/api/session")
    assert (await locked.get("/api/devices", headers={"Cookie": cookie.partition(";")[0]})).status == 401


@pytest.mark.parametrize("by_cookie", [True, False])
@pytest.mark.parametrize(
    ("after", "status"), [({"sam": user("read")}, 403), ({}, 401), ({"sam": user("service", "new password")}, 401)]
)
async def test_a_reload_takes_rights_away_at_once(locked, by_cookie, after, status):
    headers = {} if by_cookie and await locked.log_in("sam") else basic("sam")
    assert (await locked.post(*RESET, headers=headers)).status == 200
    locked.site.context.users.replace(after)
    assert (await locked.post(*RESET, headers=headers)).status == status


async def test_scrapes_share_one_hash_until_a_wrong_guess(locked, hashed):
    for _ in range(5):
        assert (await locked.get("/metrics", headers=basic("rita"))).status == 200
    assert len(hashed) == 1
    assert (await locked.get("/metrics", headers=basic("rita", "guess"))).status == 401
    assert (await locked.get("/metrics", headers=basic("rita"))).status == 200
    assert len(hashed) == 3


async def test_wrong_credentials_are_not_taken_for_a_guest(web):
    for value in ("Basic !!!", "Basic c2Ft", "Bearer token", "Basic /zr/", basic("sam", "wrong")["Authorization"]):
        assert (await web.get("/api/devices", headers={"Authorization": value})).status == 401


async def test_a_user_has_at_least_a_guests_rights(tmp_path):
    async with open_web(tmp_path, anonymous="configure") as web:
        assert (await web.log_in("rita")).json["access"] == "configure"


async def test_sessions_expire(locked, monkeypatch):
    monkeypatch.setattr(logins, "SESSION_SECONDS", 0)
    await locked.log_in("sam")
    assert (await locked.get("/api/devices")).status == 401


async def test_one_users_many_sessions_push_out_only_their_own(locked):
    async def new_cookie(name):
        answer = await locked.log_in(name)
        locked.client.cookie_jar.clear()
        return {"Cookie": answer.headers["Set-Cookie"].partition(";")[0]}

    locked.site.context.users.replace(USERS | {"twin": USERS["rita"]})
    other = await new_cookie("twin")
    oldest, second, *_ = [await new_cookie("rita") for _ in range(logins.MAX_PER_USER + 1)]
    statuses = [(await locked.get("/api/status", headers=each)).status for each in (other, oldest, second)]
    assert statuses == [200, 401, 200]


@pytest.mark.parametrize("body", [b"", b"[]", b'{"user": 1, "password": 2}', b"[" * 100_000, b"\xff"], ids=range(5))
async def test_a_malformed_login(web, body):
    assert (await web.request("POST", "/api/session", data=body)).status == 400
