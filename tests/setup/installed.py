"""Stand-ins for an installed service, and a terminal. Run with a ROOT, this is packgate in there."""

import os
import re
import select
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from gateway import adapters
from gateway.setup import draft, installation
from tests.support.rig import wait_for

CHECKOUT = Path(__file__).parents[2]
SYSTEMCTL = """#!{python} -I
import socket, sys
with socket.socket(socket.AF_UNIX) as link:
    link.connect({address!r})
    link.sendall(" ".join(sys.argv[1:]).encode() + b"\\n")
    answer = link.makefile().read()
sys.exit(answer[1:]) if answer[:1] == "!" else print(answer)
"""


def config_in(root):
    return root / "etc/packgate/packgate.toml"


def move_into(root, assign=setattr):
    """No default path or address is left that leads out of `root`."""
    assign(adapters, "ROOT", root)
    assign(installation, "CONFIG", config_in(root))
    assign(installation, "SYSTEMD_RUNS", root / "run/systemd")
    assign(installation, "USER", "absent user")
    text = draft.NEW_FILE.replace("[stack]", f'state_dir = "{root}/state"\n\n[stack]')
    assign(draft, "NEW_FILE", text.partition("\n[web]")[0])


class Systemd(socketserver.UnixStreamServer):
    """Answers a `systemctl` in ROOT/bin. With a rig, the service is a real gateway."""

    def __init__(self, root, rig=None):
        super().__init__(str(root / "systemd"), None)
        self.root, self.rig, self.calls, self.refuses = root, rig, [], None
        self.running = None
        (root / "run/systemd").mkdir(parents=True)
        (root / "bin").mkdir()
        (root / "bin/systemctl").write_text(
            SYSTEMCTL.format(python=sys.executable, address=self.server_address)
        )
        (root / "bin/systemctl").chmod(0o755)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def server_close(self):
        self.shutdown()
        super().server_close()

    def finish_request(self, request, _):
        call = request.makefile().readline().strip().removeprefix("--no-ask-password ")
        with suppress(BrokenPipeError):
            request.sendall(self.ask(call.removesuffix(" packgate.service")).encode())

    def ask(self, call):
        if call.startswith("show"):
            return "loaded" if "LoadState" in call else "active" if self.running else "inactive"
        self.calls.append(call)
        if call == self.refuses:
            return "!Job for packgate.service failed."
        verb = call.split()[0]
        if verb in ("stop", "restart"):
            self._stop()
        if verb in ("start", "restart") and not self.running:
            self.started_on = config_in(self.root).read_text()
            self.running = self._start() if self.rig else True
        return ""

    def _stop(self):
        if self.rig and self.running:
            self.running.terminate()
            self.running.wait()
        self.running = None

    def _start(self):
        self.rig.config_path, address = config_in(self.root), self.root / "notify"
        address.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifications:
            notifications.bind(str(address))
            notifications.settimeout(60)
            process = self.rig.run(env={"NOTIFY_SOCKET": str(address)})
            assert notifications.recv(100) == b"READY=1"
        return process


class Terminal:
    """`packgate setup` as a process on a pty of its own, so that Ctrl-C is a real one."""

    def __init__(self, root, stack, *arguments):
        self._far, near = os.openpty()
        stack.callback(os.close, self._far)
        line = [sys.executable, "-m", __name__, root, "setup", "--config", config_in(root), *arguments]
        self.process = subprocess.Popen(
            line, stdin=near, stdout=near, stderr=near, cwd=CHECKOUT, env={"PATH": str(root / "bin")}
        )
        os.close(near)
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)
        self.screen, self._seen = "", 0

    def _read(self):
        assert select.select([self._far], [], [], 120)[0], f"it hangs after:\n{self.screen}"
        try:
            self.screen += os.read(self._far, 4096).decode(errors="replace")
        except OSError:
            return False
        return True

    def shows(self, pattern):
        wrapped = re.compile(pattern.replace(" ", r"\s+"), re.DOTALL)
        while not (found := wrapped.search(self.screen, self._seen)):
            assert self._read(), f"it ended without {pattern!r}:\n{self.screen}"
        self._seen = found.end()

    def answer(self, question, keys):
        self.shows(f"{question}.*?: $")
        self.type(f"{keys}\n")

    def type(self, keys):
        os.write(self._far, keys.encode())

    def press_ctrl_c(self, times=1):
        """Once it waits. Python's input() sits on a signal that comes between its prompt and its read."""
        status = Path(f"/proc/{self.process.pid}/status")
        wait_for(lambda: "(sleeping)" in status.read_text())
        self.type("\x03" * times)

    def status(self):
        while self._read():
            pass
        assert "Traceback" not in self.screen, self.screen
        return self.process.wait()


if __name__ == "__main__":
    from gateway.cli import main

    with suppress(OSError):  # under a shell it has a terminal already, or needs none
        os.login_tty(os.dup(0))
    move_into(Path(sys.argv.pop(1)))
    main(prog_name="packgate")
