"""The broker that the Supervisor offers."""

import os
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, SecretStr, ValidationError

from gateway.outputs.mqtt.settings import MqttSettings

TIMEOUT_S = 5.0
MAX_REPLY_BYTES = 65_536


class _Login(BaseModel):
    host: str
    port: int
    ssl: bool = False
    username: str | None = None
    password: SecretStr | None = None


class _Reply(BaseModel):
    data: _Login


class SupervisedMqtt(MqttSettings):
    """Asks anew for each connection, in MQTT's own thread.

    So a broker that comes late or changes costs the inverter no restart, and its password is never stored.
    """

    model_config = ConfigDict(frozen=False)
    _supervisor_url: str

    @classmethod
    def asking(cls, supervisor_url: str, own: MqttSettings) -> Self:
        settings = cls(**dict(own) | {"host": "core-mosquitto"})  # only a name for notices, until it answers
        settings._supervisor_url = supervisor_url
        return settings

    def secret(self) -> SecretStr | None:
        """A connection calls this first, and reads the address and the user after it."""
        login = _ask(self._supervisor_url)
        self.host, self.port, self.tls, self.username = login.host, login.port, login.ssl, login.username
        return login.password


def _ask(supervisor_url: str) -> _Login:
    """Raises ValueError, with nothing of the reply in it."""
    headers = {"Authorization": f"Bearer {os.environ.get('SUPERVISOR_TOKEN', '')}"}
    try:
        with closing(HTTPConnection(urlsplit(supervisor_url).netloc, timeout=TIMEOUT_S)) as connection:
            connection.request("GET", "/services/mqtt", headers=headers)
            reply = connection.getresponse()
            status, body = reply.status, reply.read(MAX_REPLY_BYTES)
    except (OSError, HTTPException):
        raise ValueError("the Supervisor, which has the login, does not answer; trying again") from None
    if status == HTTPStatus.BAD_REQUEST:
        raise ValueError("Home Assistant has no broker yet; install and start its Mosquitto broker app")
    try:
        return _Reply.model_validate_json(body).data
    except ValidationError:
        raise ValueError(f"the Supervisor gave no login (status {status}); see its log") from None
