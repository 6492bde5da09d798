import asyncio
import logging
import socket
import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import aiohttp
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from gateway.model.store import OutputStatus
from gateway.outputs.context import OutputError
from gateway.outputs.web import server
from tests.support.tools import accepts_connections, eventually
from tests.support.web import PASSWORD, basic, open_web


def write_certificate(folder, encryption):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    day, now = timedelta(days=1), datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, encryption))
    return {"cert_file": str(folder / "cert.pem"), "key_file": str(folder / "key.pem")}


async def test_https_with_a_cookie_that_stays_on_https(tmp_path):
    files = write_certificate(tmp_path, serialization.NoEncryption())
    async with open_web(tmp_path / "state", **files) as web:
        trust = ssl.create_default_context(cafile=files["cert_file"])
        answer = await web.post("/api/session", {"user": "sam", "password": PASSWORD}, ssl=trust)
    assert "Secure" in answer.headers["Set-Cookie"]


async def test_an_encrypted_key_is_reported_and_never_prompted_for(tmp_path):
    files = write_certificate(tmp_path, serialization.BestAvailableEncryption(b"secret"))
    with pytest.raises(OutputError, match=r"key\.pem.*unencrypted key"):
        async with open_web(tmp_path / "state", **files):
            pass


async def test_a_port_in_use_is_reported(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OutputError, match="another program"):
        async with open_web(tmp_path, listen=f"127.0.0.1:{taken.getsockname()[1]}"):
            pass


async def test_it_stops_with_a_write_in_hand_and_starts_again(web):
    web.site.writer.gate.clear()
    write = asyncio.create_task(
        web.post("/api/devices/air1/command", {"command": "reset_totals"}, headers=basic("sam"))
    )
    await eventually(lambda: web.site.writer.calls)
    await web.stop()
    assert not web.status.connected
    assert not accepts_connections(web.port)
    web.site.writer.gate.set()
    await asyncio.gather(write, return_exceptions=True)
    await web.start()
    assert [entry["outcome"] for entry in (await web.get("/api/audit")).json] == ["ok"]


async def test_probes_need_no_login_and_tell_nothing_else(locked):
    async def probe(path):
        answer = await locked.get(path, headers={"Host": "any.example"})
        return answer.status, answer.json

    store = locked.site.store
    assert await probe("/readyz") == (200, {"ok": True})
    store.buses["line2"].is_open = False
    assert await probe("/readyz") == (503, {"ok": False})
    store.buses["line2"].is_open = True
    store.outputs["mqtt"] = OutputStatus(problem="refused")
    assert await probe("/readyz") == (503, {"ok": False})
    assert await probe("/healthz") == (200, {"ok": True})


async def test_a_malformed_request_leaves_no_password_in_the_log(web, caplog):
    caplog.set_level(logging.DEBUG)
    reader, writer = await asyncio.open_connection("127.0.0.1", web.port)
    writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\nAuthorization: Basic c2VjcmV0\x01\r\n\r\n")
    assert b" 400 " in await reader.readline()
    writer.close()
    assert "c2VjcmV0" not in caplog.text


async def test_idle_connections_are_limited_in_number_and_time(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    async with open_web(tmp_path) as web:
        await web.get("/healthz")  # the client keeps this connection
        reader, writer = await asyncio.open_connection("127.0.0.1", web.port)
        assert await asyncio.wait_for(reader.read(), server.IDLE_TIMEOUT / 2) == b""
        writer.close()
    monkeypatch.setattr(server, "IDLE_TIMEOUT", 0.05)
    async with open_web(tmp_path) as web:
        reader, writer = await asyncio.open_connection("127.0.0.1", web.port)
        assert await reader.read() == b""
        writer.close()


async def test_static_files_are_revalidated_and_nothing_else_is_served(web):
    script = await web.get("/static/main.js")
    assert script.headers["Content-Type"] == "text/javascript; charset=utf-8"
    assert (await web.get("/static/main.js", headers={"If-None-Match": script.headers["ETag"]})).status == 304
    assert (await web.get("/static/..%2Fserver.py")).status == 404


@pytest.mark.parametrize("encrypted", [False, True])
async def test_connections_that_say_nothing_count_from_the_moment_they_arrive(tmp_path, monkeypatch, encrypted):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    files = write_certificate(tmp_path, serialization.NoEncryption()) if encrypted else {}
    async with open_web(tmp_path / "state", **files) as web:
        burst = [socket.create_connection(("127.0.0.1", web.port)) for _ in range(3)]
        streams = [await asyncio.open_connection(sock=each) for each in burst]
        assert await asyncio.wait_for(streams[2][0].read(), server.IDLE_TIMEOUT / 6) == b""
        assert not streams[0][0].at_eof()
        for _, writer in streams:
            writer.close()
        trust = ssl.create_default_context(cafile=files.get("cert_file"))
        async with asyncio.timeout(server.IDLE_TIMEOUT / 2):
            while True:
                with suppress(aiohttp.ClientError):
                    assert (await web.get("/healthz", ssl=trust)).status == 200
                    break
