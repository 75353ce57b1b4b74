from pathlib import Path

import click

from gateway.outputs.heartbeat import trouble


@click.command()
@click.option(
    "--file",
    "path",
    type=click.Path(path_type=Path, readable=False),
    envvar="PACKGATE_HEALTH_FILE",
    default="/run/packgate/health",
    show_default=True,
    show_envvar=True,
    help="The file that the running gateway keeps.",
)
def health(path: Path) -> None:
    """Exit 0 if the running gateway is healthy, 1 if not.

    Healthy means that it is alive, its readings are fresh, and its link to the inverter, if any, is up.
    """
    if problem := trouble(path):
        raise click.ClickException(problem)
    click.echo("healthy")
