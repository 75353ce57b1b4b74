"""The simulated stack that `demo` and `simulate` share: its options, its packs and its configuration."""

import json
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path

import click

from gateway.cli._common import F, SetupError
from gateway.config.loading import load
from gateway.config.schema import ConfigError
from gateway.control.profile import Profile
from gateway.model import Reading
from gateway.sim.can_port import CanPort
from gateway.sim.live import LiveStack
from gateway.sim.port import Port
from gateway.sim.wire.wirings import WIRINGS

USUAL_PROFILES = {  # by wiring, or else by its protocol
    "seplos-v2": "seplos-polo-r",
    "pylontech": "pylontech-us3000c",
    "pylontech-old": "pylontech-us2000b-plus",
    "pylontech-clone": "generic-lfp-16s",
    "pace": "superpack-100",
    "pace-modbus": "superpack-100",
    "jbd-up": "eco-worthy-100",
    "eg4-ll": "eg4-ll",
}
#: What to simulate for profiles that leave the size to the pack.
CAPACITIES_AH = {"pylontech-us2000c": 50.0, "pylontech-us3000": 74.0, "pylontech-us3000c": 74.0}
OLD_FIRMWARE = ("pylontech-us2000b-plus", "pylontech-us3000")


def stack_options(packs_default: str) -> Callable[[F], F]:
    profile = click.option(
        "--profile", metavar="NAME", help="A built-in profile or a file.  [default: one that fits the wiring]"
    )
    packs = click.option(
        "--packs", type=click.IntRange(min=1), metavar="COUNT", help=f"[default: {packs_default}]"
    )
    wiring = click.option(
        "--wiring",
        type=click.Choice(list(WIRINGS)),
        metavar="NAME",
        help="One of those that `packgate simulate --help` lists.  [default: the best for the profile]",
    )
    return lambda command: profile(packs(wiring(command)))


def _usual_profile(wiring: str) -> str:
    return USUAL_PROFILES.get(wiring) or USUAL_PROFILES.get(WIRINGS[wiring].protocol, "generic-lfp-16s")


def table(name: str, **keys: object) -> str:
    return f"\n[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


class SimulatedStack:
    """Whatever it starts ends with `cleanup`."""

    def __init__(
        self, cleanup: ExitStack, profile: str | None, wiring: str | None, count: int | None, usual_count: int
    ) -> None:
        self._cleanup = cleanup
        self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="packgate-")))
        name = profile or _usual_profile(wiring or "seplos-v2")
        self._name = str(Path(name).resolve()) if name.lower().endswith(".toml") or "/" in name else name
        self._profile = self._load_profile()
        wiring = wiring or ("pylontech-old" if name in OLD_FIRMWARE else self._profile.protocol)
        self.wiring = WIRINGS[wiring]
        fewest, most = self.wiring.fewest, len(self.wiring.addresses)
        if count is not None and not fewest <= count <= most:
            allowed = f"{fewest} to {most} packs" if most > 1 else "one pack only"
            raise SetupError(f"the wiring {wiring} takes {allowed}; change --packs or --wiring")
        self._addresses = self.wiring.addresses[: count or usual_count]

    def _load_profile(self) -> Profile:
        path = self.folder / "profile-only.toml"
        path.write_text(table("stack", profile=self._name) + table("[bus]", port="unused"))
        try:
            return load(path).policy.profile
        except ConfigError as error:
            faults = (fault.removeprefix("stack.profile: ") for fault in error.faults)
            raise SetupError(f"--profile: {'; '.join(faults)}") from None

    def packs(self, inverter: CanPort | None) -> Mapping[int, Reading]:
        """Live readings. The stack rests until an inverter has been told its limits."""
        size_ah = self._profile.capacity_ah or CAPACITIES_AH.get(self._name)
        profile = self._profile.model_copy(update={"capacity_ah": size_ah})
        live = LiveStack(profile, self._addresses, lambda: inverter.told if inverter else None)
        packs = self._cleanup.enter_context(live).packs
        sizes_ah = dict(zip(self._addresses, cycle(self.wiring.capacities_ah), strict=False))
        return _Resized(packs, sizes_ah) if sizes_ah else packs

    def configuration(self, ports: Sequence[Port], inverter: CanPort | None) -> str:
        return (
            f"state_dir = {json.dumps(str(self.folder))}\n"
            + table("stack", profile=self._name)
            + "".join(table("[bus]", **bus) for bus in self.wiring.buses(ports))
            + (table("inverter", interface="slcan", channel=inverter.path) if inverter else "")
        )


class _Resized(Mapping[int, Reading]):
    """Packs of one size passed off as packs of several, with the current in proportion."""

    def __init__(self, packs: Mapping[int, Reading], sizes_ah: Mapping[int, float]) -> None:
        self._packs, self._sizes_ah = packs, sizes_ah

    def __getitem__(self, address: int) -> Reading:
        pack, size_ah = self._packs[address], self._sizes_ah[address]
        ratio = size_ah / (pack.full_ah or size_ah)
        current_a, remaining_ah = ratio * (pack.current_a or 0), ratio * (pack.remaining_ah or 0)
        return pack._replace(
            current_a=current_a, remaining_ah=remaining_ah, full_ah=size_ah, design_ah=size_ah
        )

    def __iter__(self) -> Iterator[int]:
        return iter(list(self._packs))

    def __len__(self) -> int:
        return len(self._packs)
