"""What the app's image runs."""

import signal
import sys

# Loading takes seconds on a Pi, and a scan longer: a stop may come meanwhile.
signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
signal.signal(signal.SIGHUP, signal.SIG_IGN)

from gateway.app.start import main  # noqa: E402

main()
