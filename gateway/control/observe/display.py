"""What is shown of a pack's measurements, and the notices that they call for."""

from collections.abc import Iterator

from gateway.control.observe.track import Track
from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.model import Notice, Reading


def shown_reading(track: Track) -> Reading:
    """No estimate is shown as a measurement, and stale alarms are shown as unknown."""
    measured_c = track.temperatures.measured_c
    reading = track.pack.reading._replace(
        cell_max_temperature_c=measured_c(Watch.HOTTEST_CELL_C),
        cell_min_temperature_c=measured_c(Watch.COLDEST_CELL_C),
        ambient_temperature_c=measured_c(Watch.AMBIENT_C),
        mosfet_temperature_c=measured_c(Watch.MOSFET_C),
    )
    return reading._replace(warnings=None, protections=None) if track.pack.is_blind else reading


def pack_notices(track: Track, policy: Policy, now_s: float) -> Iterator[Notice]:
    pack = track.pack
    if why := track.rejection(now_s):
        yield Notice("impossible_reading", f"it reports {why}; such readings are ignored", pack.id)
    if track.temperatures.dead or pack.reading.only_sensor_failed:
        yield Notice("dead_sensor", "a temperature sensor is dead; check its plug", pack.id)
    if pack.is_blind and track.is_fresh(now_s):
        yield Notice("alarms_unreadable", "its alarms cannot be read, so its current is held low", pack.id)
    if pack.leaking and track.has_leaked(now_s):
        text = "it carries current through a switch that it says is off; have its BMS checked"
        yield Notice("switch_conducts", text, pack.id)
    if not pack.fits_profile:
        text = f"it has {pack.cell_count} cells and the profile {policy.profile.cells}"
        yield Notice("cell_count", f"{text}; choose the right profile, and never mix cell counts", pack.id)
