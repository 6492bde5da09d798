"""`flowgw command`"""

from typing import Annotated

import typer

from gateway.cli.commissioning import DeviceArgument, DryRunOption
from gateway.cli.options import ConfigArgument, TraceOption
from gateway.cli.printing import JsonOption


def command(
    config: ConfigArgument,
    device: DeviceArgument,
    name: Annotated[str, typer.Argument(metavar="NAME", help="`flowgw models MODEL` lists them.")],
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
    trace: TraceOption = False,
) -> None:
    """Run one of a meter's commands, and wait for its end."""
    from gateway.cli.visiting import perform, report
    from gateway.config.site import load_site

    site = load_site(config)
    _, entry = site.device(device)
    result = perform(site, device, lambda meter: meter.command(name, dry_run=dry_run), trace=trace, dry_run=dry_run)
    report(result, entry.profile.describe(units=entry.units), dry_run=dry_run, as_json=as_json)
