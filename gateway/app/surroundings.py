"""Where the Supervisor puts things. A variable can move each, for a trial with no Supervisor."""

import os
from pathlib import Path
from typing import NamedTuple, Self

from gateway.outputs.web.settings import WebSettings

PORT = 8437  # the manifest's watchdog needs a fixed one


class Surroundings(NamedTuple):
    data: Path
    own_file: Path
    supervisor_url: str
    web: WebSettings

    @classmethod
    def from_environment(cls) -> Self:
        given = os.environ.get
        return cls(
            data=Path(given("PACKGATE_APP_DATA", "/data")),
            own_file=Path(given("PACKGATE_APP_CONFIG", "/config")) / "packgate.toml",
            supervisor_url=given("PACKGATE_APP_SUPERVISOR", "http://supervisor"),
            # CAN needs the host's network. So: only on its side of the apps' bridge, and only to ingress.
            web=WebSettings(
                listen=given("PACKGATE_APP_LISTEN", f"172.30.32.1:{PORT}"),
                only_from=(given("PACKGATE_APP_INGRESS_CLIENT", "172.30.32.2"),),
            ),
        )
