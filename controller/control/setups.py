"""What each plant gets from the config: its own settings, the inputs to drive, and a limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from controller.control.actuator.directions import (
    Actuation,
    check_whole_medium,
    choose_actuation,
    pulse_input,
    widened,
)
from controller.control.actuator.projection import Projection, projection_of
from controller.control.conflicts import check_pulse_signs
from controller.control.law.amplitude import USUAL
from controller.control.law.gain import MAX_RAISED, check_times, suited_gain
from controller.control.settings import AMPLITUDE_TARGETS, OTHER_PLANTS, Settings, needs_table
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from controller.wire.messages import ANY_VALUES, ActuatorTerms, Code, Hello, Refusal


class Setup(NamedTuple):
    settings: Settings
    actuation: Actuation

    @property
    def projection(self) -> Projection:
        return projection_of(self.actuation, self.settings.actuator)


def _actuation(own: Settings, model: Model) -> Actuation:
    if own.pulses:
        return pulse_input(model, own.actuate)
    of_amplitude = own.target in AMPLITUDE_TARGETS
    projected = own.actuator != ANY_VALUES or own.fastest
    return choose_actuation(model, tuple(own.actuate), own.gain == 0, of_amplitude, projected)


def _default_limit(own: Settings, model: Model, actuation: Actuation) -> float:
    """The most that the default gain can ask for. What drives nothing needs none."""
    if own.pulses:
        return abs(own.pulses.amplitude)
    change = suited_gain(model.manifest, own) * (USUAL if own.target in AMPLITUDE_TARGETS else 1)
    return (
        MAX_RAISED * change * float(projection_of(actuation, own.actuator).peaks.max()) or math.inf
    )


class Setups:
    """All are made at the start. Unless they are for `live` plants, they add no precaution."""

    def __init__(self, settings: Settings, load: Callable[[str], Model], live: bool):
        self._settings, self._live, self.networked = settings, live, settings.networked()
        self.models: dict[str, Model] = {}
        self.all: list[Setup] = []
        if settings.learn:  # each is then made when its model comes
            return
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

    def _setup(self, settings: Settings, name: str, kept: ActuatorTerms = ANY_VALUES) -> Setup:
        own = settings.for_plant(name).keeping(kept)
        check_pulse_signs(own)
        actuation = _actuation(own, model := self.models[own.model])
        if self._live:
            check_whole_medium(model, actuation)
            if own.pulses or actuation.drives:
                check_times(own, model, actuation.lag)
            own = settings.for_plant(name, _default_limit(own, model, actuation)).keeping(kept)
        return Setup(own, actuation)

    def _for_others(self) -> Setup:
        settings, manifest = self._settings, self.models[self._settings.model].manifest
        drives = self.common.actuation.drives or (settings.pulses and manifest.inputs)
        known = (manifest.inputs or manifest.channels) if drives else None
        return self._setup(settings.for_others(known), OTHER_PLANTS)

    def others(self) -> Setup:
        """For a plant with no table, if any can join."""
        return self.common if isinstance(self._other, PhasesyncError) else self._other

    def of(self, hello: Hello) -> Setup:
        """A plant keeps to the actuator that it had from an earlier daemon."""
        setup = self._named(hello.plant)
        try:
            if setup.settings.keeping(hello.actuator).actuator == setup.settings.actuator:
                return setup
            settings = replace(self._settings, actuate=setup.settings.actuate)
            kept = setup.settings.actuator.keeping(hello.actuator)
            return self._setup(settings, hello.plant, kept)
        except PhasesyncError as cause:
            raise Refusal(
                Code.NOT_CONFIGURED,
                f"This plant had the actuator {hello.actuator.given()} from an earlier daemon. "
                f"{cause} Start the daemon as before, or restart the plant.",
            ) from None

    def with_model(self, hello: Hello, model: Model, inputs: Sequence[str]) -> Setup:
        """For a plant that has learned its own. Of its `inputs`, it drives those that are sure."""
        settings, manifest = self._settings, model.manifest
        sure = manifest.sure_inputs
        if settings.target in AMPLITUDE_TARGETS:
            fixed = manifest.amplitude_response["fixed"] if manifest.amplitude_response else []
            sure = [name for name, known in zip(manifest.inputs, fixed, strict=False) if known]
        if not sure:
            raise PhasesyncError(
                f"The probe showed no sure effect of {', '.join(inputs):.200}. Check that the "
                "stimulus reaches the oscillator, and raise --limit if that is safe."
            )
        tables = {name: replace(own, actuate=None) for name, own in settings.plants.items()}
        own = replace(settings, model=model.name, learn=None, actuate=sure, plants=tables)
        setup = Setups(own, lambda _: model, self._live).of(hello)
        learned = replace(setup.settings, learn=settings.learn)
        return Setup(learned, widened(setup.actuation, tuple(inputs)))

    def _named(self, name: str) -> Setup:
        if name in self.tables or name in self.networked:
            return self.tables.get(name, self.common)
        if isinstance(self._other, PhasesyncError):
            raise needs_table(name, self._other)
        return self._other
