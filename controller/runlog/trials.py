"""From what crossed the wire to evenly sampled trials, with the stimulus that the plant held."""

import bisect
import math
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from controller.arrays import Array
from controller.control.events import Join
from controller.wire.messages import Command, State
from controller.wire.numbers import FLOAT32

ON_TIME = 1e-3  # of a step
LOST = 0.95  # of a step: with no sample nearer than this, one was lost


def sample_times(ends: Array, counts: Array, dt: float) -> Array:
    """The time of every sample, in blocks of `counts` samples that end at `ends`."""
    last = np.repeat(np.cumsum(counts) - 1, counts)
    return np.repeat(ends, counts) - dt * (last - np.arange(len(last)))


def held_before(state: State, command: Command, steps: int, oscillators: int) -> bytes:
    """A quick guess for a picture: float32 [samples, oscillators, inputs], as `applied` would be.

    `command` is in force, and answered a state that lay so many steps before this one.
    """
    if state.applied is not None:
        return state.applied[:, :oscillators].tobytes()
    samples, row = 1 if state.block is None else len(state.block), command.u[:oscillators]
    if command.plan is None:
        return row.tobytes() * samples
    first = max(steps - samples, 0)
    rows = command.plan[first : first + samples, :oscillators]
    return rows.tobytes().ljust(samples * row.nbytes, b"\0")


class Schedule:
    """A stimulus over time. Each row [oscillators, inputs] holds from its start to the next's."""

    def __init__(self, shape: tuple[int, int]):
        self._zero = np.zeros(shape, FLOAT32)
        self._starts, self._rows = array("d", [-math.inf]), bytearray(self._zero.nbytes)

    def replace(self, starts: Sequence[float] | Array, rows: Array) -> None:
        """Put these rows in place of all that start with the first of them, or later."""
        self._drop(bisect.bisect_left(self._starts, starts[0]), len(self._starts))
        self._starts.frombytes(np.asarray(starts, float).tobytes())
        self._rows += rows.astype(FLOAT32, copy=False).tobytes()

    def end_at(self, time: float) -> None:
        self.replace([time], self._zero)

    def forget_before(self, time: float) -> None:
        self._drop(1, bisect.bisect_right(self._starts, time) - 1)

    def _drop(self, first: int, end: int) -> None:
        size = self._zero.nbytes
        del self._starts[first:end], self._rows[first * size : end * size]

    @property
    def nbytes(self) -> int:
        return len(self._rows)

    def integral(self, start: float, end: float) -> Array:
        edges = np.append(np.frombuffer(self._starts), end).clip(start, end)
        rows = np.frombuffer(self._rows, FLOAT32).reshape(len(self._starts), *self._zero.shape)
        return np.tensordot(np.diff(edges), rows, 1)

    def means(self, edges: Array) -> Array:
        """The mean from each of the evenly spaced `edges` to the next."""
        starts = np.frombuffer(self._starts)
        rows = np.frombuffer(self._rows, FLOAT32).reshape(len(starts), *self._zero.shape)
        before, after = edges[:-1], edges[1:]
        slack = ON_TIME * (after - before)
        first = np.searchsorted(starts, before + slack, "right") - 1
        last = np.searchsorted(starts, after - slack, "right") - 1
        means = rows[first]
        mixed = np.flatnonzero(last > first)
        while len(mixed):  # each pass adds the next change of row within those steps
            first[mixed] += 1
            row = first[mixed]
            share = (after[mixed] - starts[row]) / (after[mixed] - before[mixed])
            means[mixed] += share[:, None, None] * (rows[row] - rows[row - 1])
            mixed = mixed[last[mixed] > row]
        return means


def _interpolated(grid: Array, times: Array, places: Array, values: Array) -> Array:
    """`values[places]`, taken at `times`, on the grid. A row that is on time stays as it is."""
    place = np.interp(grid, times, np.arange(len(times)))
    before, after = np.floor(place + ON_TIME).astype(int), np.ceil(place - ON_TIME).astype(int)
    even, off = values[places[before]], np.flatnonzero(after > before)
    with np.errstate(all="ignore"):
        even[off] += (place - before)[off, None, None] * (values[places[after[off]]] - even[off])
    lost = np.minimum(times[after] - grid, grid - times[before]) > LOST * (grid[1] - grid[0])
    even[lost] = even[~np.isfinite(even)] = np.nan
    return even


class Exchange:
    """One plant's states and commands, packed tightly, for as long as its clock only rises."""

    def __init__(self, join: Join, delay: float):
        self.hello, self.inputs, self._delay = join.hello, list(join.welcome.inputs), delay
        self.ends, self._counts = array("d"), array("l")  # each state's t, and its samples
        self._x, self._applied = bytearray(), bytearray()
        self._shape = (join.hello.oscillators, len(self.inputs))
        self._commanded = Schedule(self._shape)

    @property
    def nbytes(self) -> int:
        return len(self._x) + max(len(self._applied), self._commanded.nbytes)

    def add(self, state: State, command: Command | None) -> None:
        if state.applied is not None:
            self._pad_applied()
            self._applied += state.applied.tobytes()
        self._x += (samples := state.samples).tobytes()
        self.ends.append(state.time)
        self._counts.append(len(samples))
        if command:
            start, plan = state.time + self._delay, command.plan
            if plan is None:
                start = max(start, state.time + state.ahead * self.hello.dt)
                self._commanded.replace([start], command.u)
                self._commanded.end_at(max(state.time + command.valid_for, start))
            else:  # the whole of a plan passes through the hardware's delay
                self._commanded.replace(start + self.hello.dt * np.arange(len(plan)), plan)
                self._commanded.end_at(start + min(command.valid_for, self.hello.dt * len(plan)))

    def _pad_applied(self) -> None:
        """Bytes of all ones are NaN, which stands for a sample that came without `applied`."""
        size = len(self._x) // len(self.hello.channels) * len(self.inputs)
        self._applied += b"\xff" * (size - len(self._applied))

    def steps(self) -> Array:
        """The time between samples, as each state shows it."""
        return np.diff(self.ends) / self._counts[1:]

    def trials(self, dt: float, longest_gap: int) -> Iterator[tuple[Array, Array]]:
        """Samples and the stimulus from each to the next, both [samples, oscillators, columns].

        A lost sample is NaN. A gap of more than `longest_gap` steps begins another trial.
        """
        times = sample_times(np.array(self.ends), np.array(self._counts), dt)
        x = np.frombuffer(self._x, FLOAT32).reshape(len(times), self.hello.oscillators, -1)
        newest = np.append(-np.inf, np.maximum.accumulate(times)[:-1])
        fresh = np.flatnonzero(times > newest + ON_TIME * dt)
        gaps = np.flatnonzero(np.diff(times[fresh]) > (longest_gap + 0.5) * dt) + 1
        for places in np.split(fresh, gaps):
            t = times[places]
            if (samples := int((t[-1] - t[0]) / dt + ON_TIME) + 1) < 2:
                continue
            edges = t[0] + dt * np.arange(samples + 1)
            if not (np.diff(edges) > 0).all():  # t is too large to count steps
                continue
            u = self._commanded.means(edges)
            if self._applied:
                self._pad_applied()
                applied = np.frombuffer(self._applied, FLOAT32).reshape(-1, *self._shape)
                said = _interpolated(edges[:-1], t, places, applied)[1:]
                np.copyto(u[:-1], said, where=np.isfinite(said))
            yield _interpolated(edges[:-1], t, places, x), u
