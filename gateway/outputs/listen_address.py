"""The `listen` setting of the servers."""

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
