"""The [blackbox] settings."""

from typing import Annotated

from pydantic import Field

from gateway.config.schema import Section


class BlackboxSettings(Section):
    enabled: bool = True
    max_size_mb: Annotated[float, Field(ge=1, le=4096)] = 32.0
