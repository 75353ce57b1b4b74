"""The three subjects that `setup` asks about: the packs, the inverter and the broker."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import click

from gateway import adapters
from gateway.bus.scan import NothingFoundError
from gateway.cli._common import SetupError
from gateway.cli.scan import Proposal, propose
from gateway.cli.setup.asking import Dialogue, columns, explain, heading, parsed, say
from gateway.config.loading import same_port
from gateway.inverter.content.makes import MAKES
from gateway.model import Reading
from gateway.outputs.mqtt.settings import PASSWORD_VARIABLE
from gateway.port import BRIDGE, PortError, RtsLevel, check_port, identity, within_setup
from gateway.setup import choices, installation
from gateway.setup.choices import NONE
from gateway.setup.draft import Draft, is_on_can

NO_LIMITS_MEANWHILE = "Meanwhile the inverter gets no limits, and may switch off."


class Options(NamedTuple):
    """Answers from the command line."""

    port: str | None
    rs485_rts: RtsLevel | None
    profile: str | None
    inverter: str | None
    interface: str | None
    channel: str | None
    mqtt: str | None
    mqtt_username: str | None


class Interview:
    def __init__(self, draft: Draft, dialogue: Dialogue, given: Options) -> None:
        self._draft, self._dialogue, self._given = draft, dialogue, given

    def refuse_bad_options(self) -> None:
        """Before a scan has taken its time, or the gateway has been stopped for it."""
        given, draft = self._given, self._draft
        for option, answer, parse in (
            ("--port", given.port, check_port),
            ("--profile", given.profile, lambda name: choices.profile_named(name, draft.path.parent, None)),
            ("--inverter", given.inverter, choices.make_named),
            ("--interface", given.interface, choices.interface_named),
            ("--mqtt", given.mqtt, choices.broker_named),
            ("--mqtt-username", given.mqtt_username, choices.username_named),
        ):
            if answer is not None:
                parsed(option, parse, answer)
        for section, answer, detail, option in (
            ("inverter", given.inverter, given.channel or given.interface, "--channel or --interface"),
            ("mqtt", given.mqtt, given.mqtt_username, "--mqtt-username"),
        ):
            if detail and answer is None and self._dialogue.takes_defaults and not draft.has(section):
                raise SetupError(f"{option} is of no use without --{section}")

    def packs(self) -> tuple[Reading, ...]:
        """Those found; none if the file's were kept without a scan."""
        heading("Packs")
        given, draft, ports = self._given, self._draft, self._bus_ports()
        if ports and "profile" in draft.section("stack") and not (given.port or given.rs485_rts):
            say(f"The file has them on {', '.join(ports)}")
            for port in self._gone_ports():
                explain(f"{port} does not exist now. Plug its adapter in again, or scan where it is now.")
            explain("A pack that the file does not list is not read, so scan if you have added one.")
            if not self._dialogue.confirm("Scan for them again?", default=self._seeks_new_port()):
                if given.profile:
                    draft.set_stack(profile=choices.profile_named(given.profile, draft.path.parent, None))
                return ()
        index, old_bus, proposal = self._find()
        columns({f"Pack {pack.address}": _described(pack) for pack in proposal.packs})
        for remark in proposal.remarks:
            explain(remark)
        values = choices.bus_values(proposal.bus, old_bus)
        if silent := choices.silent_addresses(proposal.bus, old_bus):
            named = f"pack{'s' * (len(silent) > 1)} {', '.join(map(str, silent))}"
            explain(f"The file also lists {named}, which did not answer. The gateway warns of each.")
            if self._dialogue.confirm("Keep them listed, since they may still be connected?"):
                values["addresses"] = sorted({*values["addresses"], *silent})
        draft.set_bus(index, values)
        self._profile(proposal, old_bus)
        self._capacity(proposal.packs)
        return proposal.packs

    def _bus_ports(self) -> list[str]:
        return [str(bus["port"]) for bus in self._draft.buses if "port" in bus]

    def _gone_ports(self) -> list[str]:
        return [port for port in self._bus_ports() if not port.startswith(BRIDGE) and not identity(port)]

    def _seeks_new_port(self) -> bool:
        """Under --yes, what no option names stays as it is."""
        return bool(self._gone_ports()) and not self._dialogue.takes_defaults

    def _find(self) -> tuple[int, dict[str, Any], Proposal]:
        """Which bus it is, as the file had it, and what is on it. Asks again until packs answer."""
        likely, taken = next(iter(self._bus_ports()), None), []
        if self._seeks_new_port():  # the adapters that are left may be another bus's, or the inverter's
            inverter = self._draft.section("inverter")
            likely, taken = None, [*self._bus_ports(), str(inverter.get("port", inverter.get("channel", "")))]
        while True:
            menu = dict(adapters.serial_ports())
            spare = {path: text for path, text in menu.items() if not any(same_port(p, path) for p in taken)}
            port = self._dialogue.ask(
                "The packs' adapter (a number, a device or socket://host:port)",
                check_port,
                option="--port",
                given=self._given.port,
                default=likely or _the_only(spare),
                menu=menu,
            )
            index = self._bus_index(port)
            old_bus = self._draft.buses[index] if self._draft.buses else {}
            rts = self._given.rs485_rts or old_bus.get("rs485_rts")
            try:
                with self._ports_freed():
                    return (
                        index,
                        old_bus,
                        propose(port, lambda text: say(f"  {text}"), rts),
                    )
            except NothingFoundError as error:
                failure, likely = click.ClickException(f"nothing usable was found on {port}: {error}"), port
            except PortError as error:
                failure = SetupError(f"cannot use {port}: {within_setup(str(error))}")
            if self._dialogue.takes_defaults or self._given.port:
                raise failure
            explain(f"Sorry, {failure.message}. Try again, or press Ctrl-C.")

    def _bus_index(self, port: str) -> int:
        ports = [str(bus.get("port", "")) for bus in self._draft.buses]
        known = [index for index, each in enumerate(ports) if same_port(each, port)]
        if known or len(ports) < 2:
            return known[0] if known else 0
        if self._dialogue.takes_defaults:
            raise SetupError(
                f"none of the file's buses is on {port}; run this without --yes, or edit the file"
            )

        def place(answer: str) -> int:
            if answer not in ports:
                raise ValueError("give a number from the list")
            return ports.index(answer)

        return self._dialogue.ask("The bus that it replaces", place, menu=dict.fromkeys(ports, ""))

    def _ports_freed(self) -> AbstractContextManager[None]:
        if not (installation.runs_on(self._draft.path) and installation.is_running()):
            return nullcontext()
        explain(f"The gateway is running, and must stop for the scan. {NO_LIMITS_MEANWHILE}")
        if not self._dialogue.confirm("Stop it for that long?"):
            raise click.Abort
        return installation.paused()

    def _profile(self, proposal: Proposal, old_bus: dict[str, Any]) -> None:
        folder, cells, protocol = self._draft.path.parent, proposal.cells, str(proposal.bus["protocol"])
        old = str(self._draft.section("stack").get("profile", ""))
        fits = old and choices.still_fits(old, folder, cells, protocol, old_bus)
        menu = choices.profiles_for(cells, protocol)
        name = self._dialogue.ask(
            "Their profile, which holds the safe limits" + " (the path of your own)" * (not menu),
            lambda name: choices.profile_named(name, folder, cells),
            option="--profile",
            given=self._given.profile,
            default=old if fits else proposal.profile if menu else None,
            menu=menu,
        )
        self._draft.set_stack(profile=name)

    def _capacity(self, packs: tuple[Reading, ...]) -> None:
        if not packs or any(map(capacity_of, packs)) or "capacity_ah" in self._draft.section("stack"):
            return
        question = f"They do not say their size. The capacity of one in Ah, or {NONE}"
        if capacity_ah := self._dialogue.ask(question, choices.capacity_named, default=NONE):
            self._draft.set_stack(capacity_ah=capacity_ah)

    def inverter(self) -> None:
        given, draft, old = self._given, self._draft, self._draft.section("inverter")
        if self._dialogue.takes_defaults and not (given.inverter or given.channel or given.interface):
            return
        heading("Inverter")
        if given.inverter is None and not self._dialogue.takes_defaults:
            explain(f"Makes: {', '.join(sorted(MAKES))}.")
            explain(f"With '{NONE}' the gateway only monitors, which is wise for the first day.")
        make = self._dialogue.ask(
            "Its make",
            choices.make_named,
            option="--inverter",
            given=given.inverter,
            default=str(old.get("dialect", "pylontech")) if draft.has("inverter") else NONE,
        )
        if make is None:
            draft.turn_off("inverter")
            say("None: the gateway only monitors.")
            return
        where = self._inverter_link(make)
        interface = self._interface(where) if is_on_can(make) else None
        say(f"{make} on {where}")
        if unfit := draft.set_inverter(make, where, interface):
            explain(f"Commented out, since {make} has no use for them: {', '.join(unfit)}.")

    def _inverter_link(self, make: str) -> str:
        taken, old = self._bus_ports(), self._draft.section("inverter")

        def free(answer: str) -> str:
            if not answer.strip() or not answer.isprintable():
                raise ValueError("write the name of an interface or a device")
            if any(same_port(port, answer) for port in taken):
                raise ValueError("the packs are on that adapter, and the inverter needs one of its own")
            return answer if is_on_can(make) else check_port(answer)

        serial = {
            path: text for path, text in adapters.serial_ports() if not any(same_port(p, path) for p in taken)
        }
        if is_on_can(make):
            can = {each.name: each.description for each in adapters.can_interfaces()}
            question, menu = "Its CAN interface, or the device of a serial CAN adapter", can | serial
            known = self._draft.has("inverter") and "port" not in old
            likely = (can or {"can0": ""}) if self._given.interface in (None, "socketcan") else serial
            default = str(old.get("channel", "can0")) if known else _the_only(likely)
            if len(can) > 1 and "can0" in can:
                explain("can0 and can1 may change places at a boot: see `packgate-name-adapter`.")
        else:
            question, menu = "It asks over RS485. The second adapter, which leads to it", serial
            default = str(old["port"]) if "port" in old else _the_only(serial)
        given = self._given.channel
        return self._dialogue.ask(question, free, option="--channel", given=given, default=default, menu=menu)

    def _interface(self, channel: str) -> str:
        old, is_device = self._draft.section("inverter"), "/" in channel
        default = "slcan" if is_device else "socketcan"
        if same_port(str(old.get("channel", "can0")), channel):
            default = str(old.get("interface", default))
        return self._dialogue.ask(
            "Its driver (slcan for a CANable, seeedstudio for a USB-CAN-A)",
            choices.interface_named,
            option="--interface",
            given=self._given.interface or (None if is_device else default),
            default=default,
        )

    def broker(self) -> None:
        given, dialogue, draft, old = self._given, self._dialogue, self._draft, self._draft.section("mqtt")
        if dialogue.takes_defaults and not (given.mqtt or given.mqtt_username):
            return
        heading("MQTT broker, for Home Assistant")
        present = choices.Broker(str(old.get("host", "127.0.0.1")), old.get("port"))
        broker = dialogue.ask(
            f"Its HOST[:PORT], or {NONE}",
            choices.broker_named,
            option="--mqtt",
            given=given.mqtt,
            default=str(present) if draft.has("mqtt") else NONE,
        )
        if dialogue.takes_defaults:
            say(str(broker or "None."))
        if broker is None:
            draft.turn_off("mqtt")
            return
        draft.set_broker(*broker)
        if given.mqtt_username or not dialogue.takes_defaults:
            self._login(old)

    def _login(self, old: dict[str, Any]) -> None:
        username = self._dialogue.ask(
            f"The user name, or {NONE}",
            choices.username_named,
            option="--mqtt-username",
            given=self._given.mqtt_username,
            default=str(old.get("username", NONE)),
        )
        password = None
        if self._dialogue.takes_defaults:
            password = parsed(
                PASSWORD_VARIABLE, choices.password_named, os.environ.get(PASSWORD_VARIABLE, "")
            )
        elif username:
            on_enter = "keeps the present one" if old.keys() & {"password", "password_file"} else "for none"
            password = self._dialogue.secret(f"The password (not shown; Enter {on_enter})")
        self._draft.set_login(username, password)


def capacity_of(pack: Reading) -> float | None:
    return pack.design_ah or pack.full_ah


def _the_only(menu: dict[str, str]) -> str | None:
    return next(iter(menu)) if len(menu) == 1 else None


def _described(pack: Reading) -> str:
    values = (
        ("{:.2f} V", pack.voltage_v),
        ("{:+z.1f} A", pack.current_a),
        ("{:.0f} %", pack.soc_pct),
        ("{:g} Ah", capacity_of(pack)),
        ("{}", pack.model),
    )
    return "  ".join(form.format(value) for form, value in values if value is not None)
