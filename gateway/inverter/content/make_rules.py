"""From each snapshot to the report for one make: the offset, its ways of stopping, and the escalation."""

from collections.abc import Iterator
from math import inf

from gateway.control.profile import Profile
from gateway.inverter.content import dialects
from gateway.inverter.content.disobedience_notice import ExcessWatch, LeakStop
from gateway.inverter.content.values import Report, down, plain_report, up
from gateway.inverter.settings import InverterSettings
from gateway.model import Alarm, Notice, Snapshot

CLEAR_OF_BATTERY_V = 0.2  # with less, a Deye discharges into the grid
_TOO_EMPTY = {*dialects.UNDERVOLTAGE, Alarm.LOW_SOC}
_CHARGE_ONLY = {*dialects.OVERVOLTAGE, Alarm.CELL_IMBALANCE, Alarm.CHARGE_OVERCURRENT}
_CHARGE_ONLY |= {Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE}

_NOTICES = {
    "inverter_alarm": "the packs have been lost for long, so the inverter is sent a system error to stop it; "
    "restore the line to the packs",
    "inverter_silence": "the packs have been lost for long, so the inverter is sent nothing, to stop it; "
    "restore the line to the packs",
    "inverter_voltage_raised": "the charge voltage is kept above the battery's last, or this make would "
    "discharge it",
    "inverter_voltage_held": "the charge voltage is held at the battery's own, or this make would "
    "go on charging",
    "inverter_protection_softened": "a protection that stops one direction is sent as a warning with a "
    "limit of zero, or this make would switch off altogether",
    "inverter_zero": "a limit of zero is sent as 0.1 A, since this make ignores zero",
    "inverter_range": f"an SMA takes no discharge voltage above {dialects.SMA_DISCHARGE_V[1]} V, so that is "
    "what it is sent; set its own battery protection to stop sooner",
    "inverter_below_range": f"an SMA takes no charge voltage below {dialects.SMA_CHARGE_V[0]} V, which would "
    "overcharge this battery, so it is sent nothing; check the packs' cell count and the profile",
}


class Reporter:
    """Takes every snapshot in turn, and keeps time by them. `notices` are those of the last."""

    def __init__(self, settings: InverterSettings, profile: Profile) -> None:
        self._settings, self._make, self._bounds = settings, settings.make, profile.voltage
        self._excess, self._leak = ExcessWatch(), LeakStop()
        self._stopped_at_s = 0.0  # on the scale of `stale_for_s`
        self._in_force: list[str] = []
        self.notices: tuple[Notice, ...] = ()

    def report(self, snapshot: Snapshot) -> Report | None:
        """None when nothing is to be sent."""
        self._in_force.clear()
        if report := plain_report(snapshot):
            self._excess.observe(report, snapshot.at_s)
            is_lost = not snapshot.fresh and snapshot.phase != "waking"
            report = self._with_voltages(report, snapshot.at_s, is_lost=is_lost)
            report = self._escalated(self._softened(report), snapshot, is_lost=is_lost)
        if report:
            report = self._sayable(self._without_zeros(report))
        self.notices = tuple(self._notices())
        return report

    def _notices(self) -> Iterator[Notice]:
        yield from self._excess.notices
        yield from (Notice(code, _NOTICES[code]) for code in self._in_force)

    def _with_voltages(self, report: Report, now_s: float, *, is_lost: bool) -> Report:
        make, bounds, offset_v = self._make, self._bounds, self._settings.voltage_offset_v
        charge_v = min(report.charge_v, self._leak.ceiling_v(report, now_s) if make.leaks else inf)
        if is_lost and make.lost_voltage == "level":
            charge_v = min(charge_v, up(report.voltage_v * 10) / 10)
        elif is_lost and make.lost_voltage == "above":
            charge_v = max(charge_v, up((report.voltage_v + CLEAR_OF_BATTERY_V) * 10) / 10)
        if change := down(charge_v * 10) - down(report.charge_v * 10):
            self._in_force.append("inverter_voltage_raised" if change > 0 else "inverter_voltage_held")
        # The bound only undoes the offset: the control goes below it for a pack with too few cells.
        discharge_v = max(report.discharge_v + offset_v, min(bounds.min_discharge_v, report.discharge_v))
        if make.frames is dialects.SMA and round(discharge_v, 3) > dialects.SMA_DISCHARGE_V[1]:
            self._in_force.append("inverter_range")
        # Never under the discharge voltage: inverters reject an implausible one, and the zero limit with it.
        charge_v = min(max(charge_v + offset_v, discharge_v), bounds.max_charge_v)
        return report._replace(charge_v=charge_v, discharge_v=discharge_v)

    def _softened(self, report: Report) -> Report:
        """Too full must not end the discharge, nor too empty the charge, by switching the inverter off."""
        one_way = {*(_CHARGE_ONLY if report.discharge_a else ()), *(_TOO_EMPTY if report.charge_a else ())}
        softened = report.protections & one_way
        if not (softened and self._make.soften_protections):
            return report
        self._in_force.append("inverter_protection_softened")
        return report._replace(protections=report.protections - softened, warnings=report.warnings | softened)

    def _escalated(self, report: Report, snapshot: Snapshot, *, is_lost: bool) -> Report | None:
        """The time counts from the last current allowed: grace and waking are never cut short."""
        stale_for_s = snapshot.stale_for_s
        # Packs that have shut down empty need an inverter that will take the next offer to wake them.
        is_asleep = any(notice.code == "stack_asleep" for notice in snapshot.notices)
        if not is_lost or is_asleep or report.charge_a or report.discharge_a:
            self._stopped_at_s = stale_for_s
        steps = self._make.escalation.split("-then-")
        reached = min(int((stale_for_s - self._stopped_at_s) / self._settings.escalate_after_s), len(steps))
        if reached <= 0 or (step := steps[reached - 1]) == "none":
            return report
        self._in_force.append(f"inverter_{step}")
        if step == "silence":
            return None
        return report._replace(protections=report.protections | {Alarm.HARDWARE_FAULT})

    def _sayable(self, report: Report) -> Report | None:
        """The frame would round a charge voltage up into the make's range, and overcharge the pack."""
        if self._make.frames is dialects.SMA and report.charge_v < dialects.SMA_CHARGE_V[0]:
            self._in_force.append("inverter_below_range")
            return None
        return report

    def _without_zeros(self, report: Report) -> Report:
        """The enable bits stay clear."""
        zero_a = self._make.zero_a
        if not zero_a or (report.charge_a and report.discharge_a):
            return report
        self._in_force.append("inverter_zero")
        return report._replace(charge_a=report.charge_a or zero_a, discharge_a=report.discharge_a or zero_a)
