"""What a plant is granted at its hello: its plan, a command's life, and its pulses' shape."""

import math
from typing import Any, NamedTuple

import numpy as np

from controller.control.actuator.waveform import Waveform, waveform_of
from controller.control.guard.limits import INSIDE, SPENT
from controller.control.read.ticks import MAX_TICKS, SAME_TICK
from controller.control.settings import PREDICTED_PERIODS, PulseSettings, Settings
from controller.wire.messages import (
    MAX_PLAN_VALUES,
    VALID_STATES,
    Code,
    Hello,
    Refusal,
    usual_validity,
)

FASTEST_PASSAGES = 0.5  # periods apart; any closer is a slip


class Terms(NamedTuple):
    horizon: int  # rows of plan
    valid_for: float
    rows: int  # of a command, within that time


class PulseTerms(NamedTuple):
    shape: Waveform
    life: int  # ticks for which a held command is applied, if no other follows
    spacing: float  # the least model time between onsets
    reserve: float  # of the charge budget, for a pulse to begin
    told: dict[str, Any]  # in the welcome


def _granted(hello: Hello, inputs: int, period: float) -> int:
    longest = math.ceil(PREDICTED_PERIODS * period / hello.dt) if period else hello.horizon
    horizon = min(hello.horizon, longest)
    if (values := horizon * hello.oscillators * inputs) > MAX_PLAN_VALUES:
        raise Refusal(
            Code.TOO_LARGE,
            f"A plan may hold at most {MAX_PLAN_VALUES:,} values, and with a horizon of {horizon} "
            f"this plant's would hold {values:,}. Ask for a shorter horizon.",
        )
    return horizon


def command_terms(hello: Hello, settings: Settings, inputs: int, period: float) -> Terms:
    """`period` is 0 where there is no model."""
    horizon, dt = _granted(hello, inputs, period), hello.dt
    if horizon:
        valid_for = min(settings.valid_for or math.inf, horizon * dt)
        return Terms(horizon, valid_for, max(math.floor(valid_for / dt + SAME_TICK), 1))
    usual = usual_validity(hello.block * dt, period)
    if settings.pulses:  # a command that outstays its step stretches the pulse
        usual = hello.block * dt * (1 if settings.charge else VALID_STATES)
    return Terms(0, settings.valid_for or settings.delay + usual, 1)


def _refuse(cause: str) -> Refusal:
    return Refusal(Code.NOT_CONFIGURED, f"The daemon cannot give this plant its pulses: {cause}")


def _amplitude(asked: float, shape: Waveform, settings: Settings, dt: float) -> float:
    """As asked, but within the limits. Refuses an edge that is too steep."""
    steepest = (settings.slew or math.inf) * dt
    limit = math.inf if settings.limit is None else settings.limit
    if not limit:
        raise _refuse("its limit is 0.")
    if (edge := shape.edge * min(limit / shape.peak, 1)) * INSIDE > steepest:
        raise _refuse(
            f"a pulse changes by {edge:g} in one tick of {dt:g}, which takes slew = "
            f"{edge / dt:.6g}. Raise 'slew', or lower 'amplitude'."
        )
    most = abs(asked) * min(INSIDE**2 * steepest / shape.edge, limit / shape.peak)
    size = np.float32(min(abs(asked), most))
    return math.copysign(np.nextafter(size, np.float32(0)) if float(size) > most else size, asked)


def _reserve(shape: Waveform, settings: Settings, dt: float, overstay: float) -> float:
    """A held command may outstay its step: at the end of each half, and while it is paid back."""
    own = dt * shape.charge
    budget, more = settings.charge or math.inf, (1 + 2 * shape.biphasic) * shape.peak * overstay
    if own + more > budget * (1 - 2 * SPENT):
        extra = f", and {more:.3g} more if commands are held until they expire" * (more > 0)
        raise _refuse(
            f"one takes a charge of {own:g}{extra}, and 'charge' = {budget:g} cannot hold that. "
            f"Raise it above {(own + more) / (1 - 3 * SPENT):.4g}, or make the pulse smaller."
        )
    return own + more + 1.5 * SPENT * (settings.charge or 0)


def pulse_terms(
    pulses: PulseSettings, hello: Hello, settings: Settings, terms: Terms, period: float
) -> PulseTerms:
    """Refuses pulses that could never be given whole within the limits."""
    dt, step = hello.dt, 1 if terms.horizon else hello.block
    if terms.valid_for < (hello.block - SAME_TICK) * dt:
        raise _refuse(
            f"a command lasts {terms.valid_for:g}, and the next comes after {hello.block * dt:g}. "
            "Ask for a horizon of at least a block, and keep 'valid_for' as long."
        )
    shape = waveform_of(pulses.amplitude, pulses.width / dt, pulses.biphasic, step)
    if shape.length * dt >= period:
        raise _refuse(
            f"it holds each value for {step * dt:g}, so one would last longer than a period. "
            "Use a finer dt or, with blocks, ask for a horizon."
        )
    amplitude = _amplitude(pulses.amplitude, shape, settings, dt)
    shape = waveform_of(amplitude, pulses.width / dt, pulses.biphasic, step)
    spacing = max(pulses.refractory, (shape.length + 1) * dt, FASTEST_PASSAGES * period)
    life = min((terms.valid_for - settings.delay) / dt + SAME_TICK, MAX_TICKS)
    overstay = 0.0 if terms.horizon else max(terms.valid_for - step * dt, 0)
    told = {"amplitude": amplitude, "width": pulses.width, "biphasic": pulses.biphasic}
    return PulseTerms(
        shape,
        max(int(life), step),
        spacing + 1e-6 * dt,  # so that no rounding of t shows a shorter one
        _reserve(shape, settings, dt, overstay),
        told | {"refractory": spacing},
    )
