"""The [mqtt] settings."""

from typing import Annotated

from pydantic import Field, SecretStr

from gateway.section import Section


class MqttSettings(Section):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 1883
    username: str | None = None
    password: SecretStr | None = None
    controls: bool = True
    base_topic: str = "packgate"
    discovery_prefix: str = "homeassistant"
