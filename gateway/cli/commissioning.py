"""Arguments and remarks that the commissioning commands share. Light, since `--help` imports it."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.failure import Misuse


class ParityName(StrEnum):
    NONE = "none"
    EVEN = "even"
    ODD = "odd"


DeviceArgument = Annotated[str, typer.Argument(metavar="DEVICE", help="A meter's name in the site file.")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Read and validate, print the frames, write nothing.")]
BaudOption = Annotated[int | None, typer.Option(min=300, max=4_000_000, metavar="RATE", help="The baud rate.")]
ParityOption = Annotated[ParityName | None, typer.Option(case_sensitive=False, help="The parity.")]
StopBitsOption = Annotated[int | None, typer.Option(min=1, max=2, metavar="1|2", help="The stop bits.")]


def parse_port(text: str) -> str:
    """As a site file would take it, and absolute, so that it holds wherever that file is saved."""
    from pydantic import TypeAdapter, ValidationError

    from gateway.config.ports import SOCKET, Port

    try:
        port: str = TypeAdapter(Port).validate_python(text)
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise Misuse(f"{text!r}: {cause}") from None
    return port if port.startswith(SOCKET) else str(Path(port).absolute())


def tell(message: str) -> None:
    """On standard error, so that the data on standard output stays clean."""
    print(message, file=sys.stderr, flush=True)
