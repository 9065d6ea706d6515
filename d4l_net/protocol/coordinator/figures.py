"""The live figures of a job, and their trend for `watch`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from d4l_net.protocol.actions import Measure
from d4l_net.protocol.messages import Report

_TREND_POINTS = 240


class Figures:
    def __init__(self) -> None:
        self.latest: dict[str, Any] = {}
        self.trend: list[dict[str, Any]] = []
        self._stride, self._rows = 1, 0

    def take(self, reports: Sequence[Report]) -> None:
        """What every complete set of reports tells."""
        self.latest["total_weight"] = sum(report.weight for report in reports)
        self.latest["probe_error"] = max(report.probe_error for report in reports)
        if reports[0].sketch is not None:
            sketches = np.array([report.sketch for report in reports])
            self.latest["consensus_error"] = float(
                np.linalg.norm(sketches - sketches.mean(axis=0), axis=1).max()
            )

    def measure(self, place: dict[str, int], estimated: bool) -> Measure:
        """A line of metrics. `place` has the round, the step, the epoch and the bytes sent."""
        row = {**place, **self.latest, "estimated": estimated}
        self._rows += 1
        if self._rows % self._stride == 0:
            self.trend.append(
                {name: row.get(name) for name in ("round", "objective", "consensus_error", "stationarity")}
            )
            if len(self.trend) > _TREND_POINTS:
                self.trend, self._stride = self.trend[::2], 2 * self._stride
        return Measure(row)
