"""The command with more patience, for tests whose subject is not the deadline that a busy computer misses.

Each prelude lengthens waits that end early when all is well, so it costs no time unless it says so.
"""

import sys

# At its exit the gateway gives the last frames, the disk and the log between 0.2 s and 1.5 s.
AT_EXIT = """
import threading
from gateway.inverter.over_can import sender
join = threading.Thread.join
threading.Thread.join = lambda thread, timeout=None: join(thread, None if timeout is None else 20)
sender.MAX_AGE_S = 20
"""
# Simulated packs that stall are silent packs. Not for a line with an address that never answers.
WITH_REPLIES = "from gateway.packs.driver import Driver; Driver.timeout_s = 8"
# A simulated master that stalls leaves a free line, on which the gateway may talk. Each listen takes longer.
WITH_A_MASTER = "from gateway.bus import listening; listening.LISTEN_S = 4"


def patched(code):
    """The command, with `code` run first in its process."""
    return (sys.executable, "-c", f"{code}\nfrom gateway.cli import main; main()")
