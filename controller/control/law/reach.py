"""Refuse a goal that the model shows to be out of an actuator's reach."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from controller.control.actuator.projection import ADVANCE, DELAY, Projection
from controller.control.read.rates import FASTEST, SLOWEST
from controller.wire.messages import Code, Hello, Refusal

MARGIN = 1.25  # times the stimulus that only just holds a frequency


def rounded_up(size: float) -> str:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(size)) - 1)
    return f"{math.ceil(size / step) * step:g}"


def _too_far(
    projection: Projection, limits: Mapping[str, float], omega: float, change: float
) -> str:
    """Why the speed cannot be changed by so much, if it cannot."""
    way, verb = (ADVANCE, "speed it up") if change > 0 else (DELAY, "slow it down")
    limit, peak = limits.get("limit", math.inf), projection.peak(way)
    if not SLOWEST <= 1 + change / omega <= FASTEST:
        return "No limit would do. Check the unit: a frequency is in cycles a unit of model time."
    if not peak:
        return f"This actuator cannot {verb} at all, so no limit would do. Use the other polarity."
    if abs(change) > (top := projection.top_speed(way, limit, omega)):
        return (
            f"Its limit of {limit:.4g} can {verb} only to {(omega + way * top) / math.tau:.4g}. "
            f"By the model, a limit of {rounded_up(MARGIN * abs(change) * peak)} would do."
        )
    window, charge = limits.get("charge_window", 0.0), limits.get("charge", math.inf)
    if abs(change) * window > projection.strongest() * charge:
        size = float(np.linalg.norm(projection.table(way), axis=1).mean())
        needed = MARGIN * abs(change) * window * size
        return f"Its charge limit is {charge:.4g}, and {rounded_up(needed)} would do."
    return ""


def check_reach(
    hello: Hello,
    projection: Projection,
    limits: Mapping[str, float],
    omega: float,
    wanted: Iterable[float],
) -> None:
    """`wanted` are the frequencies, as ω, at which its oscillators are led."""
    if not projection.actuation.drives or limits.get("limit") == 0:
        return
    plant, parts = hello.plant, projection.actuator.shared and hello.oscillators > 1
    if not projection.peaks.any() or (parts and not projection.varies):
        cause = (
            "one electrode cannot move its cells against one another"
            if parts
            else "a balanced stimulus cannot move it"
        )
        raise Refusal(
            Code.OUT_OF_REACH,
            f"The Z of plant {plant!r} is nearly the same at every phase, so {cause}, "
            "and no limit would do. Actuate another input.",
        )
    for each in wanted:
        if each != omega and (cause := _too_far(projection, limits, omega, each - omega)):
            raise Refusal(
                Code.OUT_OF_REACH,
                f"The goal is out of reach: plant {plant!r} is to turn at a frequency of "
                f"{each / math.tau:.4g}, and its model's own is {omega / math.tau:.4g}. {cause}",
            )
