"""A stand-in for a Raspberry Pi's /dev and /sys, in a folder."""


class Machine:
    def __init__(self, root):
        self.root = root

    def file(self, path, text=""):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_text(text)
        return self.root / path

    def link(self, path, target):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).symlink_to(self.root / target)
        return str(self.root / path)

    def plug_in(self, name, socket, product="USB Serial", pty=None):
        """Returns the name that udev gives its socket."""
        self.link(f"dev/{name}", pty) if pty else self.file(f"dev/{name}")
        usb = f"sys/devices/usb1/1-{socket}"
        interface = f"{usb}/1-{socket}:1.0" + (f"/{name}" if "USB" in name else "")
        (self.root / interface).mkdir(parents=True)
        self.file(f"{usb}/idVendor", "1a86\n")
        self.file(f"{usb}/product", f"{product}\n")
        self.link(f"sys/class/tty/{name}/device", interface)
        return self.link(f"dev/serial/by-path/usb-0:{socket}", f"dev/{name}")

    def add_interface(self, name, *, kind=280, up=False, driver="mcp251x"):
        self.file(f"sys/class/net/{name}/type", f"{kind}\n")
        self.file(f"sys/class/net/{name}/flags", "0x40081\n" if up else "0x40080\n")
        self.file(f"sys/drivers/{driver}/bind")
        self.link(f"sys/class/net/{name}/device/driver", f"sys/drivers/{driver}")
