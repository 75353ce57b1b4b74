"""The [mqtt] settings, and the secrets that they point to."""

import os
import re
import stat
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, SecretStr, ValidationInfo, field_validator, model_validator

from gateway.config.schema import Section

if TYPE_CHECKING:
    from ssl import SSLContext

PASSWORD_VARIABLE = "PACKGATE_MQTT_PASSWORD"
MAX_PASSWORD_BYTES = 8192
TLS_PORT = 8883
_TLS_FILES = ("ca_file", "cert_file", "key_file")


def _start_of(key: str, path: Path) -> bytes:
    """Raises ValueError, without the path: that is where a password ends up when two keys are mixed up."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise FileNotFoundError
        with path.open("rb") as file:
            return file.read(MAX_PASSWORD_BYTES + 1)
    except PermissionError:
        cause = "this user may not read the file or enter its folder; change the owner, group or mode"
    except (OSError, ValueError):
        cause = "there is no such file; give its full path"
    raise ValueError(f"cannot read {key}: {cause}")


class MqttSettings(Section):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 1883
    username: Annotated[str, Field(max_length=1000)] | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None  # left out: the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None  # left out: the key is in cert_file
    controls: bool = True
    base_topic: str = "packgate"
    discovery_prefix: str = "homeassistant"

    @model_validator(mode="before")
    @classmethod
    def _tls_defaults(cls, given: Any) -> Any:
        """Whoever names a certificate wants TLS, and whoever wants TLS wants its port."""
        if not isinstance(given, dict):
            return given
        given = {"tls": any(given.get(key) for key in _TLS_FILES)} | given
        wants_tls = str(given["tls"]).lower() in ("true", "t", "yes", "y", "on", "1")
        return {"port": TLS_PORT} | given if wants_tls else given

    @field_validator("host")
    @classmethod
    def _only_a_host(cls, host: str) -> str:
        host = host.strip()
        is_name = re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host, re.ASCII)
        if not is_name and not re.fullmatch(r"[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*(%\w+)?", host):
            raise ValueError(
                'write only a name or an address, such as "homeassistant.local"; '
                "port, tls, username and password are settings of their own"
            )
        return host

    @field_validator("password", mode="before")
    @classmethod
    def _quoted(cls, password: object) -> object:
        if not isinstance(password, str | SecretStr | None):
            raise ValueError("put the password in quotes")
        return password

    @field_validator("password_file", *_TLS_FILES)
    @classmethod
    def _from_the_folder(cls, path: Path | None, info: ValidationInfo) -> Path | None:
        """The files are read only for a connection: a fault in one must not cost the inverter its battery."""
        return path and Path((info.context or {}).get("folder", "")) / path

    @field_validator("base_topic", "discovery_prefix")
    @classmethod
    def _plain_topic(cls, topic: str) -> str:
        topic = topic.strip().rstrip("/")
        if len(topic) > 100 or not topic.isprintable() or not re.fullmatch(r"[^+#$/]+(/[^+#$/]+)*", topic):
            raise ValueError(
                'write a topic such as "garage" or "home/battery": at most 100 characters, '
                "no wildcard (+ or #), no $ and no empty level"
            )
        return topic

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.password and self.password_file:
            raise ValueError("set password or password_file, not both")
        if (self.password or self.password_file or os.environ.get(PASSWORD_VARIABLE)) and not self.username:
            raise ValueError(f"a password (in the settings, a file or {PASSWORD_VARIABLE}) needs a username")
        if self.base_topic == self.discovery_prefix:
            raise ValueError("base_topic must differ from discovery_prefix, which is Home Assistant's own")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file, the certificate that goes with it")
        if not self.tls and (self.ca_file or self.cert_file):
            raise ValueError("certificates are of no use with tls = false; remove that line, or them")
        return self

    def secret(self) -> SecretStr | None:
        """The password as it is now, so that a new one in the file needs no restart. Raises ValueError."""
        if from_environment := os.environ.get(PASSWORD_VARIABLE):
            return SecretStr(from_environment)
        if self.password_file is None:
            return self.password
        raw = _start_of("password_file", self.password_file)
        is_utf_16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = raw.decode("utf-16", "replace") if is_utf_16 else raw.decode("utf-8-sig", "surrogateescape")
        text = text.strip("\r\n")
        if not text or "\n" in text or len(raw) > MAX_PASSWORD_BYTES:
            raise ValueError("password_file must hold the password alone, on one line")
        return SecretStr(text)

    def tls_context(self) -> "SSLContext | None":
        """From the files as they are now, so that renewed ones need no restart. Raises ValueError."""
        if not self.tls:
            return None
        import ssl

        for key in _TLS_FILES:
            if path := getattr(self, key):
                _start_of(key, path)  # OpenSSL would not say which file it cannot read
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # checks both the certificate and the name
        try:
            if self.ca_file:
                context.load_verify_locations(self.ca_file)
            else:
                context.load_default_certs()
        except OSError:
            raise ValueError("ca_file must hold the authority's certificate, in PEM form") from None
        try:
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")  # never prompt
        except OSError:
            raise ValueError(
                "cert_file and key_file must hold a certificate and its own key, in PEM form and "
                "without a passphrase"
            ) from None
        return context
