"""Energy in and out, counted from the stack's power."""

from dataclasses import dataclass

WATT_SECONDS_PER_KWH = 3.6e6


@dataclass
class EnergyMeter:
    charged_kwh: float = 0.0
    discharged_kwh: float = 0.0

    def add(self, power_w: float, duration_s: float) -> None:
        energy_kwh = power_w * duration_s / WATT_SECONDS_PER_KWH
        if energy_kwh > 0:
            self.charged_kwh += energy_kwh
        else:
            self.discharged_kwh -= energy_kwh
