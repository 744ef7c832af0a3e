"""The gain ε, and what a law can ask of a model. Both mean something only beside its period."""

import math
from collections.abc import Sequence

from controller.control.settings import AMPLITUDE_TARGETS, PREDICTED_PERIODS, Settings
from controller.errors import PhasesyncError
from controller.model.manifest import Manifest
from controller.model.runtime import Model

DEFAULT_SHARE = 0.08  # of ω. Weaker takes long to lock, and much stronger leaves the cycle
MAX_RAISED = 3.0  # times the default gain
LOCKED = 0.01  # rad


def suited_gain(manifest: Manifest, settings: Settings) -> float:
    if settings.target not in AMPLITUDE_TARGETS:
        return DEFAULT_SHARE * manifest.omega
    return float(manifest.amplitude_response["gain"]) if manifest.amplitude_response else 0.0


def default_gain(settings: Settings, manifests: Sequence[Manifest]) -> float:
    """For pulses it is only a switch."""
    gains = [suited_gain(each, settings) for each in manifests]
    return 1.0 if settings.pulses else min(gains, default=0.0)


def cycles_to_lock(gain: float, omega: float) -> float:
    """For a pair that starts a quarter of a cycle apart, by tan(φ/2) = tan(φ₀/2)·e^(−2εt)."""
    return -math.log(math.tan(LOCKED / 2)) / (2 * abs(gain)) * omega / math.tau


def check_times(settings: Settings, model: Model, lag: float) -> None:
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
