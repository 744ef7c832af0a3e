"""The daemon's step in the caller's own process."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.client.plant_side import PlantSide
from controller.compiled import announcing
from controller.control.config import change_from, user_settings
from controller.control.controller import ControlLoop
from controller.control.settings import Change
from controller.errors import PhasesyncError
from controller.model.runtime import Model, load_model
from controller.wire.codec import read_state


def _plain(value: Any) -> Any:
    """A keyword's value as a config file would have it."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _runtime_model(model: Any) -> Model:
    if isinstance(model, str | os.PathLike):
        return load_model(os.fspath(model))
    if isinstance(inner := getattr(model, "_model", None), Model):
        return inner
    raise PhasesyncError(f"model must be a Model, a folder or a shipped name, not {model!r:.60}.")


class Controller(PlantSide):
    """Control one plant's oscillators in this process, with no daemon and no socket.

        controller = Controller("hodgkin-huxley", ["V", "m", "h", "n"], dt=0.1, oscillators=2,
                                actuate=["V"], limit=5)
        u = controller.step(t, x)   # [oscillators, channels] in, [oscillators, inputs] out

    It runs the daemon's own step, with all its guards, and has `Client`'s `step`, `stimulus`,
    `plan` and attributes. Times are in the model's own unit, such as ms.

    model: a `Model`, a model folder, or a shipped name.
    channels: the names of the columns of a sample.
    dt: the time between samples.
    oscillators: how many the plant carries.
    block: the samples in a usual state.
    horizon: the ticks of plan wanted, or 0 for one stimulus that is held.
    name: what `edges`, `leader` and `plants` call this plant. Default: the one that they name.
    settings: the keys of the daemon's config file, such as gain, actuate, target and limit.

    `gain`, `paused`, `clock_frequency` and `target` may be set while it runs, and `shift` moves the
    clock. Each acts from the next step.
    """

    _FIXED = (
        "Only `gain`, `paused`, `clock_frequency` and `target` can. For other settings, make a "
        "new Controller."
    )
    lockstep = property(lambda self: False)

    def __init__(
        self,
        model: Any,
        channels: Sequence[str],
        dt: float,
        *,
        oscillators: int = 1,
        block: int = 1,
        horizon: int = 0,
        name: str | None = None,
        **settings: Any,
    ):
        loaded, entries = _runtime_model(model), _plain(settings)
        if entries.pop("format_version", 1) != 1:
            raise PhasesyncError("format_version must be 1. Upgrade phasesync.")
        if "learn" in entries:
            raise PhasesyncError("A Controller needs its model. To learn one, use `serve --learn`.")
        if isinstance(entries.get("actuate"), str):
            entries["actuate"] = [entries["actuate"]]
        # One plant is a round by itself, so the wall clock plays no part.
        checked = replace(user_settings(entries), model=loaded.name, lockstep=1)
        named = {*checked.networked(), *checked.plants}
        if name is None and len(named) > 1:
            raise PhasesyncError(f"The settings name {sorted(named)}. Say which this is, by name=.")
        super().__init__(channels, dt, oscillators, name or min(named or ["plant"]), block, horizon)
        with announcing():
            self._controller = ControlLoop(
                checked, lambda each: loaded if each == loaded.name else load_model(each)
            )
            welcome = self._controller.join(self._hello)
        self._agree(welcome)
        self._goal = self._controller.plants[self.name].goal

    def __repr__(self) -> str:
        return f"<Controller of {self._controller.settings.model}: {self._describe()}>"

    @property
    def gain(self) -> float:
        """The coupling strength in force, per unit of time. One that is set is never tuned."""
        return self._controller.gain

    @gain.setter
    def gain(self, gain: float) -> None:
        self._change("gain", gain)

    @property
    def clock_frequency(self) -> float | None:
        """In cycles a unit of time. The clock's phase does not jump when this is set."""
        return self._controller.settings.clock_frequency

    @clock_frequency.setter
    def clock_frequency(self, frequency: float) -> None:
        self._change("clock_frequency", frequency)

    @property
    def target(self) -> str:
        """It can be changed from one pattern of phases to another."""
        return self._controller.settings.target

    @target.setter
    def target(self, target: str) -> None:
        self._change("target", target)

    def shift(self, radians: float) -> None:
        """Move the clock ahead by so much. The oscillators follow it."""
        self._change("shift", radians)

    def _change(self, key: str, value: Any) -> None:
        if value is None:
            raise PhasesyncError(
                f"'{key}' cannot be None. To do without it, make a new Controller."
            )
        self._controller.check(change := change_from({key: _plain(value)}))
        self._controller.adjust(change)
        self._goal = self._controller.plants[self.name].goal

    @property
    def paused(self) -> bool:
        """While this is true, the stimulus is zero."""
        return self._controller.paused

    @paused.setter
    def paused(self, paused: bool) -> None:
        if paused not in (True, False):
            raise PhasesyncError(f"'paused' must be True or False, not {paused!r:.60}.")
        self._controller.adjust(Change(paused=bool(paused)))
        if paused:
            self._command = None

    def step(
        self, t: float, x: ArrayLike, wait: float | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """Read a state, and return the stimulus for time `t`, [oscillators, inputs].

        `x` is one sample [oscillators, channels], or a block [samples, oscillators, channels] whose
        newest was taken at `t`. `wait` and `applied` are taken as by `Client`, and change nothing.
        """
        self._command = None  # so that none outlives a state that is refused
        message = self._state(t, x, applied) | {"seq": 0}
        state = read_state(message, self._hello.plant, self._shape, 0.0, self._row[1])
        self._obey(self._controller.step([state])[0], self._newest)
        return self._value_now()
