"""Turn a run into a dataset: one trial for each oscillator and each unbroken stretch."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.control.events import Join, Skip, Step
from controller.errors import PhasesyncError
from controller.runlog.reader import RunLog
from controller.runlog.trials import Exchange
from controller.storage.dataset import write_dataset
from controller.wire.messages import Command, State

MAX_BYTES = 2**30  # of samples and stimuli, which are held in memory a few times over
MAX_GAP = 8  # steps. A shorter one is filled with NaN, and a longer one ends the trial
MAX_PROBE_GAP = 100  # the response is fitted over whole cycles, so a probe is split less
SAME_STEP = 0.01


class Dataset(NamedTuple):
    x: list[Array]  # each trial's [samples, channels]
    u: list[Array]  # and [samples, inputs], held from sample k to k+1
    dt: float
    channels: list[str]
    inputs: list[str]  # none if the stimulus is left out
    warnings: list[str]

    def write(self, path: Path) -> None:
        write_dataset(path, self.x, self.dt, self.channels, self.u, self.inputs)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise PhasesyncError(
            f"The dataset would be over {MAX_BYTES >> 30} GiB. Export one plant at a time with "
            "`replay --export --plant`, or record a shorter run."
        )


def _exchanges(log: RunLog, plant: str | None) -> list[Exchange]:
    exchanges: list[Exchange] = []
    joins: dict[str, Join] = {}
    current: dict[str, Exchange] = {}
    size = 0
    for event in log:
        heard: list[tuple[State, Command | None]] = []
        if isinstance(event, Join):
            joins[event.hello.plant] = event
            current.pop(event.hello.plant, None)
        elif isinstance(event, Step):
            heard += zip(event.states, event.commands, strict=True)
        elif isinstance(event, Skip):
            heard.append((event.state, None))
        for state, command in heard:
            if plant not in (None, name := state.plant):
                continue
            if name not in current or state.time < current[name].ends[-1]:
                current[name] = Exchange(joins[name], log.settings.for_plant(name).delay)
                exchanges.append(current[name])
            size -= current[name].nbytes
            current[name].add(state, command)
            size += current[name].nbytes
        _check_size(size)
    if plant is not None and plant not in joins:
        raise PhasesyncError(f"{log.path} has no plant {plant!r}. It has: {list(joins)!s:.300}.")
    return exchanges


def _check_alike(first: Exchange, other: Exchange) -> None:
    same_columns = (first.hello.channels, first.inputs) == (other.hello.channels, other.inputs)
    if not same_columns or not math.isclose(other.hello.dt, first.hello.dt, rel_tol=SAME_STEP):
        raise PhasesyncError(
            f"A dataset has one set of channels and one step, but {first.hello.plant!r} sent "
            f"{first.hello.channels} every {first.hello.dt:g}, and {other.hello.plant!r} sent "
            f"{other.hello.channels} every {other.hello.dt:g}.\n"
            "Choose one plant with `replay --export FILE.npz --plant NAME`."
        )


def _real_step(exchanges: list[Exchange]) -> float:
    """That of the hello, unless the plants' clocks say otherwise."""
    stated, steps = exchanges[0].hello.dt, np.concatenate([each.steps() for each in exchanges])
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else stated
    return stated if math.isclose(usual, stated, rel_tol=SAME_STEP) else usual


def dataset_of(log: RunLog, plant: str | None = None) -> Dataset:
    """The stimulus of `serve` is left out if it was zero throughout."""
    if not (exchanges := _exchanges(log, plant)):
        raise PhasesyncError(f"{log.path} holds no states, so there is no dataset.")
    for exchange in exchanges:
        _check_alike(exchanges[0], exchange)
    hello, inputs, dt = exchanges[0].hello, exchanges[0].inputs, _real_step(exchanges)
    gap = MAX_PROBE_GAP if log.of_a_probe else MAX_GAP
    if not (trials := [trial for each in exchanges for trial in each.trials(dt, gap)]):
        raise PhasesyncError(f"{log.path} holds no evenly spaced states, so there is no dataset.")
    x = [own for x, _ in trials for own in x.swapaxes(0, 1)]
    u = [own for _, u in trials for own in u.swapaxes(0, 1)]
    warnings = [log.damage_in_words()] if log.damage else []
    if dt != hello.dt:
        warnings.append(f"The plant said that dt is {hello.dt:g}, but its clock shows {dt:g}.")
    stimulated = log.of_a_probe or any(own.any() for own in u)
    return Dataset(x, u, dt, list(hello.channels), inputs if stimulated else [], warnings)
