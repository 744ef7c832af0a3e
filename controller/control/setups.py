"""What each plant gets from the config: its own settings, the inputs to drive, and a limit."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.control.actuator.directions import (
    Actuation,
    check_whole_medium,
    choose_actuation,
    pulse_input,
)
from controller.control.law.amplitude import USUAL
from controller.control.law.gain import MOST_RAISED, check_times, suited_gain
from controller.control.settings import AMPLITUDE_TARGETS, OTHER_PLANTS, Settings, needs_table
from controller.errors import PhasesyncError
from controller.model.runtime import Model


class Setup(NamedTuple):
    settings: Settings
    actuation: Actuation


def _actuation(own: Settings, model: Model) -> Actuation:
    if own.pulses:
        return pulse_input(model, own.actuate)
    of_amplitude = own.target in AMPLITUDE_TARGETS
    return choose_actuation(model, tuple(own.actuate), own.gain == 0, of_amplitude)


def _default_limit(own: Settings, model: Model, actuation: Actuation) -> float:
    """The most that the default gain can ask for. What drives nothing needs none."""
    if own.pulses:
        return abs(own.pulses.amplitude)
    change = suited_gain(model.manifest, own) * (USUAL if own.target in AMPLITUDE_TARGETS else 1)
    return MOST_RAISED * change * float(np.linalg.norm(actuation.table, axis=1).max()) or math.inf


class Setups:
    """All are made at the start. Unless they are for `live` plants, they add no precaution."""

    def __init__(self, settings: Settings, load: Callable[[str], Model], live: bool):
        self._settings, self._live, self.networked = settings, live, settings.networked()
        tables = [table.model for table in settings.plants.values() if table.model]
        self.models = {name: load(name) for name in dict.fromkeys([settings.model, *tables])}
        self.tables = {name: self._setup(settings, name) for name in settings.plants}
        no_table = self.networked.keys() - settings.plants.keys()
        self.common = self._setup(settings, min(no_table, default=OTHER_PLANTS))
        self.all = [self.common, *self.tables.values()]
        self._other: Setup | PhasesyncError
        try:
            self._other = self._for_others() if settings.plants else self.common
        except PhasesyncError as error:
            self._other = error if live else self.common

    def _setup(self, settings: Settings, name: str) -> Setup:
        own = settings.for_plant(name)
        actuation = _actuation(own, model := self.models[own.model])
        if self._live:
            check_whole_medium(model, actuation)
            if own.pulses or actuation.drives:
                check_times(own, model)
            own = settings.for_plant(name, _default_limit(own, model, actuation))
        return Setup(own, actuation)

    def _for_others(self) -> Setup:
        settings, manifest = self._settings, self.models[self._settings.model].manifest
        if self.common.actuation.drives or (settings.pulses and manifest.inputs):
            known = manifest.inputs or manifest.channels
            settings = replace(settings, actuate=settings.common_inputs(known))
        return self._setup(settings, OTHER_PLANTS)

    def others(self) -> Setup:
        """For a plant with no table, if any can join."""
        return self.common if isinstance(self._other, PhasesyncError) else self._other

    def of(self, name: str) -> Setup:
        if name in self.tables or name in self.networked:
            return self.tables.get(name, self.common)
        if isinstance(self._other, PhasesyncError):
            raise needs_table(name, self._other)
        return self._other
