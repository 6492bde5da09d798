import pytest

from gateway.config.listen import Listen


@pytest.mark.parametrize(
    ("text", "host", "port", "loopback"),
    [
        ("127.0.0.1:8080", "127.0.0.1", 8080, True),
        ("０.０.０.０：４８４０", "0.0.0.0", 4840, False),
        ("[::1]:80", "::1", 80, True),
        ("[::]:80", "::", 80, False),
        ("LocalHost:1", "localhost", 1, True),
        ("127.example.com:65535", "127.example.com", 65535, False),
    ],
)
def test_addresses(text, host, port, loopback):
    listen = Listen.parse(text)
    assert (listen.host, listen.port, listen.is_loopback) == (host, port, loopback)
    assert Listen.parse(str(listen)) == listen


@pytest.mark.parametrize(
    "text", ["8080", ":8080", "host", "a:0", "a:65536", "300.1.1.1:80", "a..b:80", "http://a:80", None]
)
def test_refusals(text):
    with pytest.raises(ValueError, match=r"expected|not an IP address"):
        Listen.parse(text)
