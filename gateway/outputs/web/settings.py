"""The [web] settings."""

from gateway.outputs.listen_address import ListenSettings


class WebSettings(ListenSettings):
    listen: str = "127.0.0.1:8080"
