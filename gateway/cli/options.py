"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The site file.", show_default=False)]
TraceOption = Annotated[bool, typer.Option("--trace", help="Log every frame with its time and meaning.")]
MappingDirOption = Annotated[
    list[Path] | None,
    typer.Option(exists=True, file_okay=False, metavar="DIR", help="A folder of your own mapping files."),
]
