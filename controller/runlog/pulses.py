"""What became of each pulse: its last entry, and what the samples about it show afterwards."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.control.channels import columns_of
from controller.control.events import Event, Join, Skip, Step
from controller.errors import PhasesyncError
from controller.runlog.reader import RunLog
from controller.storage.csv_file import as_text, write_csv
from controller.wire.messages import Pulse, State

KINDS = GIVEN, SHAM, WITHDRAWN = "given", "sham", "withdrawn"
REACH = 2.5  # times the longer of a period and 1/bandwidth: the filter has died away by then
MAX_TAPS = 2**14  # each way
MAX_GAP = 0.25  # of a period, beyond the blanking


class Outcome(NamedTuple):
    """A row of the table. Phases are in radians after the peak, and NaN where not known."""

    plant: str
    oscillator: int
    t: float
    kind: str
    phase: float  # as it was read at the time
    uncertainty: float
    hindsight_phase: float
    applied: float  # the largest stimulus that the plant reported then


@functools.lru_cache(maxsize=8)
def _kernel(low: float, high: float, dt: float) -> tuple[Array, Array]:
    """Times and weights that give the analytic signal at time 0.

    The band-pass is a second-order Butterworth filter, run forward and backward.
    """
    reach = REACH * max(1 / (high - low), 1 / math.sqrt(low * high))
    taps = min(math.ceil(reach / dt), MAX_TAPS)
    frequencies = np.fft.fftfreq(8 * taps, reach / taps)
    with np.errstate(divide="ignore"):
        detuning = (frequencies**2 - low * high) / (frequencies * (high - low))
    places = np.arange(-taps, taps + 1)
    weights = np.fft.fft((frequencies > 0) / (1 + detuning**4))[places]
    return places * reach / taps, weights - weights.mean()


class PulseRecord:
    """Follows one plant's pulses. With a `band`, each waits for the samples that come after it.

    A `shared` electrode's pulses are judged by the sum of all the oscillators' signals.
    """

    def __init__(
        self,
        plant: str,
        dt: float,
        period: float,
        band: Sequence[float] | None,
        blanking: float,
        shared: bool = False,
    ):
        self._shared = shared
        self._plant, self._dt, self._period, self._blanking = plant, dt, period, blanking
        self._kernel = _kernel(band[0], band[1], dt) if band else None
        self._reach = max(self._kernel[0][-1] if self._kernel else 0, period) + dt
        self._waiting: dict[tuple[int, int], Pulse] = {}
        self._newest: dict[int, int] = {}  # each oscillator's highest number
        self._onsets: deque[tuple[int, float]] = deque()  # of those that have been settled
        self._pieces: deque[tuple[Array, Array, Array]] = deque()

    def note(self, pulses: Iterable[Pulse]) -> None:
        for pulse in pulses:
            key = pulse.oscillator, pulse.number
            if key in self._waiting or pulse.number > self._newest.get(pulse.oscillator, -1):
                self._waiting[key] = pulse
                self._newest[key[0]] = max(pulse.number, self._newest.get(key[0], -1))

    def add(self, times: Array, signal: Array, applied: Array | None) -> list[Outcome]:
        """Take in samples, each [samples, oscillators]. Returns the pulses that are now settled."""
        settled = []
        if self._pieces and times[-1] < self._pieces[-1][0][-1]:  # the clock has started again
            settled = self._settle(lambda pulse: pulse.row <= 0)
            self._pieces.clear()
            self._onsets.clear()
        unknown = np.full(signal.shape, math.nan)
        self._pieces.append((times, signal, unknown if applied is None else applied))
        settled += self._settle(lambda pulse: pulse.t + self._reach < times[-1])
        oldest = times[-1] - 2 * self._reach
        while self._pieces[0][0][-1] < oldest:
            self._pieces.popleft()
        while self._onsets and self._onsets[0][1] + self._blanking < oldest:
            self._onsets.popleft()
        return settled

    def close(self, block: int) -> list[Outcome]:
        """The plant has gone. A pulse that was not due within its last `block` went with it."""
        self.note([p._replace(withdrawn=True) for p in self._waiting.values() if p.row >= block])
        return self._settle(lambda _: True)

    def _settle(self, ready: Callable[[Pulse], bool]) -> list[Outcome]:
        if not (due := [key for key, pulse in self._waiting.items() if ready(pulse)]):
            return []
        onsets = [*self._onsets, *((each.oscillator, each.t) for each in self._waiting.values())]
        columns = [np.concatenate(each) for each in zip(*self._pieces, strict=True)]
        pulses = [self._waiting.pop(key) for key in due]
        self._onsets += [(pulse.oscillator, pulse.t) for pulse in pulses]
        return [self._outcome(pulse, onsets, *columns) for pulse in pulses]

    def _outcome(self, pulse: Pulse, onsets: list[tuple[int, float]], *columns: Array) -> Outcome:
        i, phase, largest = pulse.oscillator, math.nan, math.nan
        if columns and i < columns[1].shape[1]:
            times, applied = columns[0], columns[2][:, i]
            near = np.abs(applied[np.abs(times - pulse.t) < self._period / 4 + self._dt])
            largest = float(np.fmax.reduce(near, initial=math.nan))
            signals = columns[1].T if self._shared else [columns[1][:, i]]
            own = [t for k, t in onsets if k == i]
            if analytic := sum(self._analytic(times, each, pulse.t, own) for each in signals):
                phase = float(np.angle(analytic) % math.tau)
        kind = WITHDRAWN if pulse.withdrawn else SHAM if pulse.sham else GIVEN
        read = pulse.phase, pulse.uncertainty
        return Outcome(self._plant, i, pulse.t, kind, *read, phase, largest)

    def _analytic(self, times: Array, signal: Array, t: float, onsets: list[float]) -> complex:
        """0 where it is not known. Blanked samples are bridged by a straight line."""
        if not self._kernel:
            return 0
        (offsets, weights), kept = self._kernel, np.isfinite(signal)
        for onset in onsets if self._blanking else ():
            kept &= np.abs(times - onset - self._blanking / 2) > (self._blanking + self._dt) / 2
        edges = np.concatenate([[-math.inf], times[kept], [math.inf]])
        gaps = np.diff(np.clip(edges, t + offsets[0], t + offsets[-1]))
        if not kept.any() or gaps.max() > self._blanking + MAX_GAP * self._period + self._dt:
            return 0
        return complex(weights @ np.interp(t + offsets, times[kept], signal[kept]))


class _Followed(NamedTuple):
    record: PulseRecord
    join: Join
    column: int
    unanswered: list[State]  # they wait, since only a command says what became of a pulse

    def catch_up(self) -> Iterable[Outcome]:
        for state in self.unanswered:
            times = state.time - self.join.hello.dt * np.arange(len(state.samples))[::-1]
            applied = None if state.applied is None else state.applied[..., 0]
            yield from self.record.add(times, state.samples[..., self.column], applied)
        self.unanswered.clear()

    def close(self) -> list[Outcome]:
        return [*self.catch_up(), *self.record.close(self.join.hello.block)]


def _follow(log: RunLog, join: Join) -> _Followed:
    hello, own = join.hello, log.settings.for_plant(join.hello.plant)
    manifest, blanking = log.models[own.model].manifest, own.pulses.blanking if own.pulses else 0
    period, shared = join.welcome.period, join.welcome.actuator.shared
    record = PulseRecord(hello.plant, hello.dt, period, manifest.get("band"), blanking, shared)
    return _Followed(record, join, columns_of(manifest["channels"], hello)[0], [])


def _settled(log: RunLog, event: Event, plants: dict[str, _Followed]) -> Iterable[Outcome]:
    if isinstance(event, Step):
        for state, command in zip(event.states, event.commands, strict=True):
            (plant := plants[state.plant]).unanswered.append(state)
            plant.record.note(command.pulses)
            yield from plant.catch_up()
    elif isinstance(event, Skip):
        plants[event.state.plant].unanswered.append(event.state)
    elif isinstance(event, Join):  # with the same hello, a plant takes up its pulses again
        if (former := plants.get(event.hello.plant)) and former.join != event:
            yield from former.close()
        if not former or former.join != event:
            plants[event.hello.plant] = _follow(log, event)


def outcomes_of(log: RunLog) -> list[Outcome]:
    """Every pulse, by plant and then as they came. Needs no model."""
    if not log.settings.pulses:
        raise PhasesyncError(f"{log.path} has no pulses: its daemon had no [pulses] table.")
    plants: dict[str, _Followed] = {}
    found = [outcome for event in log for outcome in _settled(log, event, plants)]
    found += [last for each in plants.values() for last in each.close()]
    return sorted(found, key=lambda outcome: outcome.plant)


def write_outcomes(path: Path, outcomes: Iterable[Outcome]) -> None:
    rows = (each._replace(plant=as_text(each.plant)) for each in outcomes)
    write_csv(path, Outcome._fields, ([None if v != v else v for v in row] for row in rows))
