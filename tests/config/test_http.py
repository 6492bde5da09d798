import pytest
from pydantic import ValidationError

from gateway.config.http import HttpConfig
from gateway.model.access import Access


@pytest.mark.parametrize(
    ("section", "access"),
    [
        ({}, Access.READ),
        ({"listen": "[::1]:8080"}, Access.READ),
        ({"listen": "0.0.0.0:8080"}, Access.NONE),
        ({"listen": "192.0.2.7:8080"}, Access.NONE),
        ({"listen": "0.0.0.0:8080", "anonymous": "read"}, Access.READ),
        ({"anonymous": "none"}, Access.NONE),
    ],
)
def test_anonymous_reading_is_the_default_on_loopback_only(section, access):
    assert HttpConfig.model_validate(section).anonymous_access is access


def test_host_names_are_kept_as_browsers_send_them():
    config = HttpConfig(host_names=["Gateway.Example.", "bücher.example"])
    assert config.host_names == ("gateway.example", "xn--bcher-kva.example")


@pytest.mark.parametrize("name", ["http://box.example", "box.example:8080", "*.example", "a..b"])
def test_a_host_name_is_only_a_name(name):
    with pytest.raises(ValidationError, match="is not a host name"):
        HttpConfig(host_names=[name])


def test_a_key_needs_a_certificate():
    with pytest.raises(ValidationError, match="needs a cert_file"):
        HttpConfig(key_file="key.pem")
