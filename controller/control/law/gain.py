"""The gain ε, which means something only beside the models' ω, or their amplitude response."""

import math

from controller.model.manifest import Manifest
from controller.wire.messages import Code, Refusal

DEFAULT_SHARE = 0.08  # of ω. Weaker takes long to lock, and much stronger leaves the cycle
MOST_WITHOUT_LIMIT = 5.0  # of ω
STABLE = 2.0  # of a model's own gain for the amplitude: so far the loop should not oscillate
LOCKED = 0.01  # rad


def default_gain(omega: float) -> float:
    return DEFAULT_SHARE * omega


def amplitude_gain(manifest: Manifest) -> float:
    """The rate at which an amplitude is driven, as training chose it."""
    return float(manifest.amplitude_response["gain"]) if manifest.amplitude_response else 0.0


def check_amplitude_gain(gain: float, manifest: Manifest, limited: bool) -> None:
    if gain < 0:
        raise Refusal(Code.FORBIDDEN, "The target sets the direction. Give a positive gain.")
    if not limited and gain > STABLE * amplitude_gain(manifest):
        raise Refusal(
            Code.FORBIDDEN,
            f"At a gain of {gain:g} the loop might oscillate, and no limit is set. "
            f"{amplitude_gain(manifest):g} suits this model. Lower the gain, or set a limit.",
        )


def cycles_to_lock(gain: float, omega: float) -> float:
    """For a pair that starts a quarter of a cycle apart, by tan(φ/2) = tan(φ₀/2)·e^(−2εt)."""
    return -math.log(math.tan(LOCKED / 2)) / (2 * abs(gain)) * omega / math.tau


def refuse_unlimited(gain: float, omega: float) -> None:
    """For a plant with no limit."""
    if abs(gain) > MOST_WITHOUT_LIMIT * omega:
        raise Refusal(
            Code.FORBIDDEN,
            f"A gain of {gain:g} is {abs(gain) / omega:.3g} times the model's ω = {omega:.3g}, and "
            f"no limit is set. The gain is per unit of model time: about {default_gain(omega):.2g} "
            "suits this model. Lower the gain, or set a limit.",
        )
