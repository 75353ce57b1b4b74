import json

import click

from gateway.outputs.documents import COMMON_KEYS, reading_document
from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.driver import FrameError


@click.command()
@click.option("--protocol", required=True, type=click.Choice(sorted(PROTOCOLS), case_sensitive=False))
@click.option("--all", "everything", is_flag=True, help="Also show thresholds, extremes and requests.")
@click.argument("request")
@click.argument("response")
def decode(protocol: str, everything: bool, request: str, response: str) -> None:
    """Decode one exchange to JSON.

    Write ASCII frames from the '~' on, without the final CR, and binary frames as hex bytes.
    """
    driver = driver_class(protocol)()
    try:
        readings = driver.decode(driver.from_text(request), driver.from_text(response))
    except FrameError as error:
        raise click.ClickException(str(error)) from None
    packs = [
        {
            key: value
            for key, value in document.items()
            if value is not None and (everything or key in COMMON_KEYS)
        }
        for document in map(reading_document, readings)
    ]
    click.echo(json.dumps(packs))
