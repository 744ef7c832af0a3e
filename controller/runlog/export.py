"""Turn a run into a dataset: one trajectory for each oscillator and each unbroken stretch."""

import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.control.responder import Join, Skip, Step
from controller.errors import PhasesyncError
from controller.runlog.reader import RunLog
from controller.storage.dataset import write_dataset
from controller.wire.messages import Command, State
from controller.wire.numbers import FLOAT32

MAX_BYTES = 2**30  # of samples and stimuli, which are held in memory a few times over
LONGEST_HOLE = 8  # steps. A shorter one is filled with NaN, and a longer one ends the trajectory
OFF_GRID = 0.25  # of a step: a sample further than this from its due time starts a new trajectory
SAME_STEP = 0.01


class _Stay:
    """What one plant sent and was told, from a hello to the next, packed tightly."""

    def __init__(self, join: Join, delay: float):
        self.hello, self.inputs, self._delay = join.hello, list(join.welcome.inputs), delay
        self.t, self._x = array.array("d"), bytearray()
        self._u, self._valid_for = bytearray(), array.array("d")  # 0 for a state with no command

    def add(self, state: State, command: Command | None) -> int:
        """Returns how many bytes that took."""
        x = state.x.tobytes()
        u = command.u.tobytes() if command else bytes(4 * len(state.x) * len(self.inputs))
        self.t.append(state.t)
        self._valid_for.append(command.valid_for if command else 0)
        self._x += x
        self._u += u
        return len(x) + len(u)

    @property
    def dt(self) -> float:
        """That of its hello, unless its clock says otherwise."""
        usual = float(np.median(np.diff(self.t)))
        return usual if usual > 0 and abs(usual / self.hello.dt - 1) > SAME_STEP else self.hello.dt

    def stretches(self, dt: float) -> Iterator[tuple[Array, Array]]:
        """Evenly sampled states and the stimulus in force, each [samples, oscillators, columns]."""
        t, valid_for = np.array(self.t), np.array(self._valid_for)
        shape = (len(t), self.hello.oscillators, -1)
        x, u = (np.frombuffer(values, FLOAT32).reshape(shape) for values in (self._x, self._u))
        steps = np.diff(t) / dt
        whole = np.round(steps)
        breaks = (whole < 1) | (whole > LONGEST_HOLE) | (np.abs(steps - whole) > OFF_GRID)
        for rows in np.split(np.arange(len(t)), np.flatnonzero(breaks) + 1):
            if len(rows) > 1:
                places = np.append(0, np.cumsum(whole[rows[:-1]])).astype(int)
                states = np.full((places[-1] + 1, *x.shape[1:]), np.nan, FLOAT32)
                states[places] = np.where(np.isfinite(x[rows]), x[rows], np.nan)
                middles = np.interp(np.arange(len(states)), places, t[rows]) + dt / 2
                told = rows[valid_for[rows] > 0]
                yield states, self._in_force(middles, t[told], valid_for[told], u[told])

    def _in_force(self, moments: Array, t: Array, valid_for: Array, u: Array) -> Array:
        """A command acts from the loop's delay after its state, until the next or its expiry."""
        latest = np.searchsorted(t + self._delay, moments, side="right")
        expiry = np.append(-np.inf, t + valid_for)[latest]
        with_none = np.concatenate([np.zeros((1, *u.shape[1:]), FLOAT32), u])
        return with_none[np.where(moments <= expiry, latest, 0)]


def _stays(log: RunLog, plant: str | None) -> list[_Stay]:
    stays, present, size = [], {}, 0
    for event in log:
        heard: list[tuple[State, Command | None]] = []
        if isinstance(event, Join):
            name = event.hello.plant
            present[name] = _Stay(event, log.settings.for_plant(name).delay)
            stays.append(present[name])
        elif isinstance(event, Step):
            heard += zip(event.states, event.commands, strict=True)
        elif isinstance(event, Skip):
            heard.append((event.state, None))
        for state, command in heard:
            if plant in (None, state.plant):
                size += present[state.plant].add(state, command)
        _check_size(size, log)
    if plant is not None and plant not in present:
        raise PhasesyncError(f"{log.path} has no plant {plant!r}. It has: {list(present)!s:.300}.")
    return [stay for stay in stays if len(stay.t) > 1]


def _check_size(size: int, log: RunLog) -> None:
    if size > MAX_BYTES:
        raise PhasesyncError(
            f"A dataset of {log.path} would be over {MAX_BYTES >> 30} GiB. "
            "Export one plant at a time with --plant, or record a shorter run."
        )


def _check_alike(first: _Stay, other: _Stay) -> None:
    same_columns = (first.hello.channels, first.inputs) == (other.hello.channels, other.inputs)
    if not same_columns or abs(other.dt / first.dt - 1) > SAME_STEP:
        raise PhasesyncError(
            f"A dataset has one set of channels and one step, but {first.hello.plant!r} sent "
            f"{first.hello.channels} every {first.dt:g}, and {other.hello.plant!r} sent "
            f"{other.hello.channels} every {other.dt:g}.\nChoose one plant with --plant."
        )


def export_dataset(log: RunLog, path: Path, plant: str | None = None) -> None:
    """The stimulus is included unless it was zero throughout."""
    stays = _stays(log, plant)
    for stay in stays:
        _check_alike(stays[0], stay)
    stretches = [stretch for stay in stays for stretch in stay.stretches(stay.dt)]
    if not stretches:
        raise PhasesyncError(f"{log.path} holds no evenly spaced states, so there is no dataset.")
    states = [own for x, _ in stretches for own in x.swapaxes(0, 1)]
    stimuli = [own for _, u in stretches for own in u.swapaxes(0, 1)]
    longest = max(range(len(states)), key=lambda k: len(states[k]))
    _check_size(len(states) * (states[longest].nbytes + stimuli[longest].nbytes), log)  # padded
    inputs = stays[0].inputs if any(u.any() for u in stimuli) else []
    write_dataset(path, states, stays[0].dt, stays[0].hello.channels, stimuli, inputs)
