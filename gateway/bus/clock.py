"""The bus goes by the event loop's clock, so that hours on a line can be tested in seconds."""

import asyncio


def monotonic() -> float:
    return asyncio.get_running_loop().time()
