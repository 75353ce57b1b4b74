"""The [web] settings."""

from ipaddress import IPv6Address, ip_address, ip_network

from pydantic import field_validator

from gateway.outputs.listen_address import ListenSettings

_HOW = 'list IP addresses or networks, such as ["172.30.32.2", "192.168.1.0/24"], or delete the line'


class WebSettings(ListenSettings):
    listen: str = "127.0.0.1:8080"
    only_from: tuple[str, ...] | None = None

    @field_validator("only_from", mode="before")
    @classmethod
    def _networks(cls, clients: object) -> tuple[str, ...] | None:
        if clients is None:
            return None
        if not (isinstance(clients, list | tuple) and clients):
            raise ValueError(_HOW)
        try:
            return tuple(str(ip_network(str(client).strip(), strict=False)) for client in clients)
        except ValueError:
            raise ValueError(_HOW) from None

    def admits(self, client: str) -> bool:
        if self.only_from is None:
            return True
        address = ip_address(client)
        if isinstance(address, IPv6Address):  # a server on [::] sees IPv4 clients in this form
            address = address.ipv4_mapped or address
        return any(address in ip_network(network) for network in self.only_from)
