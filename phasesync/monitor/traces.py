"""The last few periods of a plant's signals and stimuli, pieced together from telemetry frames."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.runlog.trials import sample_times
from controller.wire.numbers import FLOAT32

SHOWN_PERIODS = 4
MAX_SAMPLES = 20_000
DRAWN_SAMPLES = 800  # about one a pixel
LATE_BLOCKS = 2  # the one that a plant is filling, and one on its way
HOLE_STEPS = 10  # a jump of this many usual steps is drawn as a break


def finite_or_none(values: Array) -> list[float | None]:
    """JSON has no NaN, and a chart leaves a gap at null."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]


def _extremes(values: Array) -> Array:
    """The places of the least and the greatest of each stretch, or of a NaN in it.

    Every nth sample instead could miss each spike, or show a shutter as always open.
    """
    if len(values) <= DRAWN_SAMPLES:
        return np.arange(len(values))
    width = math.ceil(2 * len(values) / DRAWN_SAMPLES)
    stretches = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    starts = width * np.arange(len(stretches))
    return np.union1d(starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1))


class Trace:
    """`x` and `u` are [samples, oscillators, columns]."""

    def __init__(
        self, piece: Mapping[str, Any], former: "Trace | None", periods: float = SHOWN_PERIODS
    ):
        self.plant, self.oscillators = piece["plant"], piece["oscillators"]
        self.origin: float | None = piece.get("origin")
        self.block_time: float = piece["dt"] * piece["block"]
        self.names = {"x": piece["channels"], "u": piece["inputs"]}
        self.t = sample_times(np.array(piece["t"]), np.array(piece["samples"], int), piece["dt"])
        self.values = {
            key: np.frombuffer(piece[key], FLOAT32).reshape(-1, self.oscillators, len(names))
            for key, names in self.names.items()
        }
        # A block that overlaps the last, as one with a jittery t does, is not a clock set back.
        self._ends = np.repeat(np.array(piece["t"], float), np.array(piece["samples"], int))
        if former and (former.oscillators, former.names) == (self.oscillators, self.names):
            self._ends = np.concatenate([former._ends, self._ends])
            self.t = np.concatenate([former.t, self.t])
            for key, new in self.values.items():
                self.values[key] = np.concatenate([former.values[key], new])
        self._keep_last(periods * (piece["period"] or math.inf))  # all, until a rhythm is heard

    def _keep_last(self, duration: float) -> None:
        old = self.t < self.t[-1:] - duration
        old[:-1] |= np.diff(self._ends) < 0  # the clock was set back after these
        first = max([len(self.t) - MAX_SAMPLES, 0, *(np.flatnonzero(old)[-1:] + 1)])
        self.t, self._ends = self.t[first:], self._ends[first:]
        self.values = {key: values[first:] for key, values in self.values.items()}

    def lines(
        self, key: str, name: str, shared: bool = False, now: float | None = None
    ) -> list[dict[str, Any]]:
        """A line for each oscillator, or one that is `shared`, against the time before `now`.

        That is on the plant's clock. Without it the lines are empty, and only hold their places.
        """
        if name not in self.names[key]:
            return []
        drawn = np.unique(self.t, return_index=True)[1][: 0 if now is None else None]
        t = self.t[drawn] - (now or 0)
        values = self.values[key][drawn, :, self.names[key].index(name)]
        if len(steps := np.diff(t)):
            values[1:][steps > HOLE_STEPS * np.median(steps)] = np.nan
        columns = values.T[:1] if shared else values.T
        return [
            {
                "name": f"{self.plant}:{index}" if len(columns) > 1 else self.plant,
                "plant": self.plant,
                "dash": index,
                "t": t[kept].tolist(),
                "values": finite_or_none(columns[index, kept]),
            }
            for index, kept in enumerate(map(_extremes, columns))
        ]


def present_times(traces: Sequence[Trace]) -> dict[str, float]:
    """The newest moment of all, on each plant's own clock.

    Plants' newest samples differ in age, as when one sends blocks. The daemon relates the clocks of
    those that it couples. Any other shares the clock of a plant that is only a block or so ahead.
    """
    begun = [trace for trace in traces if len(trace.t)]
    origins = {trace.plant: trace.origin for trace in begun if trace.origin is not None}
    newest = max((each.t[-1] - each.origin for each in begun if each.origin is not None), default=0)
    times = {plant: newest + origin for plant, origin in origins.items()}
    for trace in begun:
        if trace.origin is None:
            latest = trace.t[-1] + LATE_BLOCKS * trace.block_time
            times[trace.plant] = max(other.t[-1] for other in begun if other.t[-1] <= latest)
    return times


def choice(names: Iterable[str], asked: str) -> dict[str, Any]:
    """What was `asked` for stays chosen while no plant has it, since that plant may come back."""
    listed = list(dict.fromkeys(filter(None, [*names, asked])))
    return {"names": listed, "chosen": asked or next(iter(listed), "")}


def chart(
    traces: Sequence[Trace],
    key: str,
    asked: str,
    times: Mapping[str, float],
    shared: Container[str] = (),
) -> dict[str, Any]:
    """The lines of one channel or input, up to `times`. The plants in `shared` have one each."""
    menu = choice((name for trace in traces for name in trace.names[key]), asked)
    lines = [
        line
        for trace in traces
        for line in trace.lines(key, menu["chosen"], trace.plant in shared, times.get(trace.plant))
    ]
    return menu | {"lines": lines}
