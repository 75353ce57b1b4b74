"""The base of everything that is read from a TOML file, and the words for what is wrong with it."""

import difflib
from collections.abc import Iterable

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


class ConfigError(Exception):
    """Every fault found in a configuration or profile, each with its place and its fix."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_no_number(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool) and "bool" not in str(cls.model_fields[info.field_name or ""].annotation):
            raise ValueError("true and false are no use here; give a value, or delete the line")
        return value


def one_of(name: object, choices: Iterable[str]) -> str:
    """The choice that `name` spells in any letter case; otherwise a ValueError that offers the nearest."""
    known = sorted(choices)
    spelt = str(name).strip().lower()
    if spelt in known:
        return spelt
    nearest = difflib.get_close_matches(spelt, known, n=1)
    hint = f"did you mean {nearest[0]!r}? The choices are" if nearest else "choose one of"
    raise ValueError(f"{name!r} is unknown; {hint} {', '.join(known)}")
