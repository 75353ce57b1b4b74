"""The `listen` setting of the servers."""

import os
import socket
from urllib.parse import urlsplit

from pydantic import field_validator

from gateway.config.schema import Section


class ListenSettings(Section):
    listen: str

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        try:
            address = urlsplit(f"//{listen.strip()}")
            if address.hostname and address.port and not address.path:
                return listen.strip()
        except ValueError:
            pass
        raise ValueError(
            'write "host:port", such as "127.0.0.1:8080", or "0.0.0.0:8080" for the whole network'
        )

    @property
    def address(self) -> tuple[str, int]:
        address = urlsplit(f"//{self.listen}")
        return address.hostname or "", address.port or 0

    def listening_socket(self) -> socket.socket:
        """Raises OSError, whose `strerror` names no address: a report can hide only the one as written."""
        host, port = self.address
        try:
            # IPv4 first: "localhost" is meant to include 127.0.0.1.
            family, *_, found = min(
                socket.getaddrinfo(host, port, type=socket.SOCK_STREAM), key=lambda a: a[0]
            )
            return socket.create_server(found, family=family, dualstack_ipv6=host == "::")
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            raise OSError(number, os.strerror(number).lower() if number > 0 else "unknown host") from None
