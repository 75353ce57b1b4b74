"""Options and errors that the commands share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

if TYPE_CHECKING:
    from gateway.config.loading import Config

F = TypeVar("F", bound=Callable[..., object])


class SetupError(click.ClickException):
    """Bad usage or configuration. A plain ClickException is a bad frame, or nothing found."""

    exit_code = 2


def config_option(command: F) -> F:
    return click.option(
        "--config",
        "config_path",
        type=click.Path(path_type=Path, readable=False),
        default="/etc/packgate/packgate.toml",
        show_default=True,
        metavar="FILE",
        help="The configuration file.",
    )(command)


def load_config(path: Path) -> "Config":
    from gateway.config.loading import load
    from gateway.config.schema import ConfigError

    try:
        return load(path)
    except ConfigError as error:
        raise unusable(path, error.faults) from None


def unusable(path: Path, faults: Iterable[str]) -> SetupError:
    return SetupError(f"{path} cannot be used:" + "".join(f"\n  - {fault}" for fault in faults))
