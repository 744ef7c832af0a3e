"""The coupling strength ε, which means something only beside the models' ω."""

import math

from controller.wire.messages import Code, Refusal

USUAL_GAIN = 0.05  # per unit of model time, where it suits:
SUITABLE = (0.005, 0.35)  # of ω. Weaker takes a hundred cycles, and stronger leaves the cycle
USUAL_SHARE = 0.08  # of ω, as the usual gain is for a Hodgkin–Huxley neuron in ms
MOST_WITHOUT_LIMIT = 5.0  # of ω
LOCKED = 0.01  # rad


def default_gain(omega: float) -> float:
    suits = SUITABLE[0] <= USUAL_GAIN / omega <= SUITABLE[1]
    return USUAL_GAIN if suits else float(f"{USUAL_SHARE * omega:.2g}")


def cycles_to_lock(gain: float, omega: float) -> float:
    """For a pair that starts a quarter of a cycle apart, by tan(φ/2) = tan(φ₀/2)·e^(−2εt)."""
    return -math.log(math.tan(LOCKED / 2)) / (2 * abs(gain)) * omega / math.tau


def refuse_unlimited(gain: float, omega: float) -> None:
    """For a plant with no limit."""
    if abs(gain) > MOST_WITHOUT_LIMIT * omega:
        raise Refusal(
            Code.FORBIDDEN,
            f"A gain of {gain:g} is {abs(gain) / omega:.3g} times the model's ω = {omega:.3g}, and "
            f"no limit is set. The gain is per unit of model time: about {default_gain(omega):g} "
            "suits this model. Lower the gain, or set a limit.",
        )
