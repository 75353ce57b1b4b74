"""Stored events and exports as text for a terminal."""

import time


def printable(text: str) -> str:
    """Text from a pack or a file must not be able to steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def local_time(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_s))


def about_pack(text: str, pack: str | None) -> str:
    return text if pack is None or f"pack {pack}" in text else f"pack {pack}: {text}"
