"""One plant's states and commands as they crossed the wire, and the even samples made of them."""

from array import array
from collections.abc import Iterator

import numpy as np

from controller.arrays import Array

LONGEST_HOLE = 100  # steps; a longer silence begins a new trajectory
ON_TIME = 1e-3  # of a step


class _Series:
    """Timed rows, kept flat so that millions of them cost no more than their numbers."""

    def __init__(self, shape: tuple[int, int]):
        self.shape = shape
        self.times = array("d")
        self._values = bytearray()

    def add(self, t: float, rows: Array) -> None:
        self.times.append(t)
        self._values += rows.astype(np.float32, copy=False).tobytes()

    def rows(self, start: int = 0) -> Array:
        size = 4 * self.shape[0] * self.shape[1]
        return np.frombuffer(self._values[start * size :], np.float32).reshape(-1, *self.shape)


def _between(grid: Array, times: Array, values: Array) -> Array:
    """Linear interpolation of whole rows. A row that is on time is taken as it is."""
    place = np.interp(grid, times, np.arange(len(times)))
    before, after = np.floor(place + ON_TIME).astype(int), np.ceil(place - ON_TIME).astype(int)
    share = (place - before).astype(values.dtype)[:, None, None]
    with np.errstate(invalid="ignore"):
        return values[before] + share * (values[after] - values[before])


class Tape:
    """The plant's clock only rises along one tape."""

    def __init__(self, shape: tuple[int, int, int], delay: float, valid_for: float):
        oscillators, channels, inputs = shape
        self.states = _Series((oscillators, channels))
        self.commands = _Series((oscillators, inputs))  # each at the time of the state it answers
        self._delay, self._valid_for = delay, valid_for

    def __len__(self) -> int:
        return len(self.states.times)

    def _held(self, edges: Array) -> Array:
        """The mean stimulus between edges. A command holds until the next, or until it expires."""
        sent, u = np.array(self.commands.times), self.commands.rows()
        if not len(sent):
            return np.zeros((len(edges) - 1, *self.commands.shape), np.float32)
        starts = sent + self._delay
        lengths = np.minimum(np.diff(starts, append=np.inf), self._valid_for - self._delay)
        charges = u * lengths[:, None, None]
        before = np.cumsum(charges, axis=0) - charges
        latest = np.maximum(np.searchsorted(starts, edges, "right") - 1, 0)
        so_far = np.clip(edges - starts[latest], 0, lengths[latest])
        charge = before[latest] + u[latest] * so_far[:, None, None]
        return (np.diff(charge, axis=0) / np.diff(edges)[:, None, None]).astype(np.float32)

    def trajectories(self, dt: float) -> Iterator[tuple[Array, Array]]:
        """Each oscillator's [samples, channels] and [samples, inputs]. A lost state is NaN."""
        times, states = np.array(self.states.times), self.states.rows()
        holes = np.flatnonzero(np.diff(times) > LONGEST_HOLE * dt) + 1
        for t, x in zip(np.split(times, holes), np.split(states, holes), strict=True):
            if len(t) < 2:
                continue
            edges = t[0] + dt * np.arange(int((t[-1] - t[0]) / dt + ON_TIME) + 2)
            grid = edges[:-1]
            even = _between(grid, t, x)
            after = np.clip(np.searchsorted(t, grid), 1, len(t) - 1)
            even[np.minimum(t[after] - grid, grid - t[after - 1]) > 0.95 * dt] = np.nan
            yield from zip(even.swapaxes(0, 1), self._held(edges).swapaxes(0, 1), strict=True)
