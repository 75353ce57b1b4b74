"""A Pi in virtual time, with a wall clock that may be wrong, and the history on it."""

from dataclasses import replace
from itertools import count

from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.outputs.history.output import HistoryOutput
from gateway.outputs.history.plots import Plots
from tests.support.bench import Bench

NOON = 1_781_524_800.0  # 15 June 2026, in UTC
BOOT_TAKES_S = 20.0


class Pi:
    """`time` is the true time, and `clock_error_s` how far its wall clock is ahead of that."""

    def __init__(self, folder, time=NOON):
        self.folder, self.time, self.clock_error_s = folder, time, 0.0
        self._usual = Bench().run()
        self._boots = count()
        self._charged_kwh = self._discharged_kwh = 0.0

    def boot(self, after_s=0, clock_error_s=0.0, uptime_s=BOOT_TAKES_S):
        """Whatever ran before has lost its power."""
        self.time += after_s
        self.clock_error_s = clock_error_s
        self._boot_id, self._boot_time = f"boot {next(self._boots)}", self.time - uptime_s
        return self.start()

    def start(self):
        self.plots = Plots(self._boot_id, lambda: self._boot_time + self.clock_error_s)
        self.warnings = EarlyWarnings()
        self.history = HistoryOutput(self.folder, self.plots, self.warnings)
        self.history.start()
        self.settle()
        return self

    def stop(self):
        self.history.stop(timeout_s=60)

    def settle(self):
        assert self.history.wait_for_disk(60)

    @property
    def now_s(self):
        return self.time - self._boot_time

    @property
    def notices(self):
        return [notice.code for notice in self.history.notices]

    def publish(self, snapshot, step_s, events=()):
        self._published_s = self.now_s
        snapshot = replace(snapshot, at_s=self.now_s)
        self.history.publish(snapshot, events)
        self.warnings.publish(snapshot, events)
        self.settle()
        self.time += step_s

    def run(self, duration_s, soc_pct=50, step_s=5, power_kw=0.0, events=(), **changed):
        totals = replace(self._usual.totals, soc_pct=soc_pct)
        for _ in range(int(duration_s // step_s)):
            self._charged_kwh += max(0.0, power_kw) * step_s / 3600
            self._discharged_kwh += max(0.0, -power_kw) * step_s / 3600
            meter = {"energy_charged_kwh": self._charged_kwh, "energy_discharged_kwh": self._discharged_kwh}
            self.publish(replace(self._usual, totals=totals, **meter, **changed), step_s, events)

    def document(self, span):
        return self.plots.document(span, self._published_s)
