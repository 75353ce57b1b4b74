"""Questions on a terminal. Under --yes each takes its default."""

import textwrap
from collections.abc import Callable, Mapping
from typing import TypeVar

import click

from gateway.cli._common import SetupError
from gateway.cli._text import printable

T = TypeVar("T")
WIDTH = 79


def say(text: str) -> None:
    click.echo(printable(text))


def explain(text: str) -> None:
    for line in textwrap.wrap(text, WIDTH, break_long_words=False, break_on_hyphens=False):
        say(line)


def heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def columns(rows: Mapping[str, str], *, numbered: bool = False) -> None:
    width = max(map(len, rows), default=0)
    for number, (name, description) in enumerate(rows.items(), 1):
        say(f"  {f'{number}  ' * numbered}{name:<{width}}  {description}")


class Dialogue:
    def __init__(self, *, takes_defaults: bool) -> None:
        self.takes_defaults = takes_defaults

    def confirm(self, question: str, *, default: bool = True) -> bool:
        return default if self.takes_defaults else click.confirm(question, default)

    def ask(
        self,
        question: str,
        parse: Callable[[str], T],
        *,
        option: str = "an answer",
        given: str | None = None,
        default: str | None = None,
        menu: Mapping[str, str] | None = None,
    ) -> T:
        """Until `parse` raises no ValueError. An answer `given` by the `option` is not asked for again."""
        if given is None and self.takes_defaults and default is None:
            raise SetupError(f"--yes needs {option} here: there is no one obvious answer")
        if (answer := default if given is None and self.takes_defaults else given) is not None:
            return parsed(option, parse, answer)
        columns(menu or {}, numbered=True)
        by_number = {str(number): name for number, name in enumerate(menu or (), 1)}
        while True:
            answer = click.prompt(question, default and printable(default), type=str).strip()
            try:
                if by_number and answer.isdecimal() and answer not in by_number:
                    raise ValueError(f"the list goes from 1 to {len(by_number)}")
                return parse(by_number.get(answer, answer))
            except ValueError as error:
                explain(f"That will not do: {error}.")

    def secret(self, question: str) -> str:
        return str(click.prompt(question, "", show_default=False, hide_input=True))


def parsed(option: str, parse: Callable[[str], T], answer: str) -> T:
    try:
        return parse(answer)
    except ValueError as error:
        raise SetupError(printable(f"{option}: {error}")) from None
