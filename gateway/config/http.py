"""The `http` section of a site file."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from gateway.config.listen import Listen
from gateway.files.fields import AccessLevel, FilePath, Section, Text
from gateway.model.access import Access

_HOST_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*")


def _as_browsers_send_it(text: str) -> str:
    try:
        name = text.strip().encode("idna").decode().lower().removesuffix(".")
    except UnicodeError:
        name = ""
    if not _HOST_NAME.fullmatch(name):
        raise ValueError(f"{text!r} is not a host name; write one like gateway.example.com, with no scheme or port")
    return name


class HttpConfig(Section):
    """The web console, the HTTP API and the Prometheus metrics."""

    listen: Listen = Field(default="127.0.0.1:8080", validate_default=True, description="The address, as host:port.")
    anonymous: AccessLevel | None = Field(
        default=None, description="The access level without a login. Default: read on loopback, none elsewhere."
    )
    host_names: tuple[Annotated[Text, AfterValidator(_as_browsers_send_it)], ...] = Field(
        default=(), description="Names by which the gateway is reached, besides IP addresses, localhost and its own."
    )
    cert_file: FilePath | None = Field(default=None, description="A PEM certificate chain. It turns on HTTPS.")
    key_file: FilePath | None = Field(default=None, description="The PEM private key, unless cert_file holds it too.")

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file beside it")
        return self

    @property
    def anonymous_access(self) -> Access:
        if self.anonymous is not None:
            return self.anonymous
        return Access.READ if self.listen.is_loopback else Access.NONE
