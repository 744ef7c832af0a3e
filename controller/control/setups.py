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
from controller.control.law.tuning import MAX_RAISED, suited_gain
from controller.control.settings import (
    AMPLITUDE_TARGETS,
    OTHER_PLANTS,
    PREDICTED_PERIODS,
    Settings,
    needs_table,
)
from controller.errors import PhasesyncError, nearest
from controller.model.runtime import Model
from controller.wire.messages import ANY_VALUES, ActuatorTerms, Code, Hello, Refusal


class PlantSetup(NamedTuple):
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


def _check_times(settings: Settings, model: Model, lag: float) -> None:
    """Refuse a plant's own `settings`, if their times cannot be in its model's unit."""
    if settings.delay > PREDICTED_PERIODS * model.period:
        raise PhasesyncError(
            f"A delay of {settings.delay:g} is {settings.delay / model.period:.3g} periods of "
            f"{model.name}, and no phase can be predicted more than {PREDICTED_PERIODS} ahead. "
            f"Give 'delay' in the model's unit of time, in which a period is {model.period:.3g}."
        )
    if (ahead := settings.delay + lag) > PREDICTED_PERIODS * model.period:
        raise PhasesyncError(
            f"By {model.name}, the stimulus acts {lag:.3g} after it is given. With the delay, that "
            f"is {ahead / model.period:.3g} periods, and no phase can be predicted more than "
            f"{PREDICTED_PERIODS} ahead. Use a quicker stimulus."
        )
    if settings.pulses and (lasts := settings.pulses.duration(settings.actuator)) >= model.period:
        raise PhasesyncError(
            f"A pulse would last {lasts:g}, and a period of {model.name} is "
            f"{model.period:.3g}. Give 'width' in the model's unit of time."
        )


def allowed_settings(settings: Settings, name: str, inputs: Sequence[str]) -> Settings:
    """A plant that is named nowhere gets only what all the tables allow on its `inputs`."""
    if name in settings.plants or name in settings.networked():
        return settings
    try:
        return settings.for_others(inputs)
    except PhasesyncError as cause:
        raise needs_table(name, cause) from None


class Setups:
    """All are made at the start. Unless they are for `live` plants, they add no precaution."""

    def __init__(self, settings: Settings, load: Callable[[str], Model], live: bool):
        self._settings, self._live, self._named = settings, live, settings.networked()
        self.models: dict[str, Model] = {}
        self.all: list[PlantSetup] = []
        if settings.learn:  # each is then made when its model comes
            return
        tables = [table.model for table in settings.plants.values() if table.model]
        self.models = {name: load(name) for name in dict.fromkeys([settings.model, *tables])}
        self.tables = {name: self._setup(settings, name) for name in settings.plants}
        no_table = self._named.keys() - settings.plants.keys()
        self.common = self._setup(settings, min(no_table, default=OTHER_PLANTS))
        self.all = [self.common, *self.tables.values()]
        self._other: PlantSetup | PhasesyncError
        try:
            self._other = self._for_others() if settings.plants else self.common
        except PhasesyncError as error:
            self._other = error if live else self.common

    def _setup(self, settings: Settings, name: str, kept: ActuatorTerms = ANY_VALUES) -> PlantSetup:
        own = settings.for_plant(name).keeping(kept)
        check_pulse_signs(own)
        actuation = _actuation(own, model := self.models[own.model])
        if self._live:
            check_whole_medium(model, actuation)
            if own.pulses or actuation.drives:
                _check_times(own, model, actuation.lag)
            own = settings.for_plant(name, _default_limit(own, model, actuation)).keeping(kept)
        return PlantSetup(own, actuation)

    def _for_others(self) -> PlantSetup:
        settings, manifest = self._settings, self.models[self._settings.model].manifest
        drives = self.common.actuation.drives or (settings.pulses and manifest.inputs)
        known = (manifest.inputs or manifest.channels) if drives else None
        return self._setup(settings.for_others(known), OTHER_PLANTS)

    def others(self) -> PlantSetup:
        """For a plant with no table, if any can join."""
        return self.common if isinstance(self._other, PhasesyncError) else self._other

    def of(self, hello: Hello) -> PlantSetup:
        """A plant keeps to the actuator that it had from an earlier daemon."""
        setup = self._by_name(hello.plant)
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

    def check_place(self, hello: Hello) -> None:
        """Refuse a plant that is not as the config has it."""
        name, count, settings, named = hello.plant, hello.oscillators, self._settings, self._named
        offsets = settings.plants[name].offsets if name in settings.plants else None
        if settings.edges and name not in named and name not in settings.plants:
            cause = f"has no plant {name!r} in its edges. The nearest is {nearest(name, named)!r}"
        elif count < named.get(name, 0):
            cause = f"names {name}:{named[name] - 1}, and that plant's indices end at {count - 1}"
        elif offsets and len(offsets) != count:
            cause = f"gives {len(offsets)} offsets for {name!r}, which carries {count} oscillators"
        else:
            return
        raise Refusal(Code.NOT_CONFIGURED, f"The daemon's config {cause}.")

    def with_model(self, hello: Hello, model: Model, inputs: Sequence[str]) -> PlantSetup:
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
        return PlantSetup(learned, widened(setup.actuation, tuple(inputs)))

    def _by_name(self, name: str) -> PlantSetup:
        if name in self.tables or name in self._named:
            return self.tables.get(name, self.common)
        if isinstance(self._other, PhasesyncError):
            raise needs_table(name, self._other)
        return self._other
