"""What a plant is granted at its hello: its plan, a command's life, and its pulses' shape."""

import math
from typing import Any, NamedTuple

import numpy as np

from controller.control.actuator.waveform import PulseShape, waveform_of
from controller.control.read.ticks import MAX_TICKS, SAME_TICK
from controller.control.settings import PREDICTED_PERIODS, PulseSettings, Settings
from controller.wire.messages import (
    MAX_HORIZON,
    MAX_PLAN_VALUES,
    VALID_STATES,
    Code,
    Hello,
    Refusal,
    usual_validity,
)

INSIDE = 1 - 1e-6  # keeps a bound through the rounding to float32
SPENT = 1e-3  # of the budget: with less left, it counts as spent
FASTEST_PASSAGES = 0.5  # periods apart; any closer is a slip
WIDTH_ROUNDING = 0.05  # of an on-off pulse's width: a stream's rate is measured about this well


class CommandTerms(NamedTuple):
    horizon: int  # rows of plan
    valid_for: float
    rows: int  # of a command, within that time
    block: int
    period: float  # 0 where there is no model


class PulseTerms(NamedTuple):
    shape: PulseShape
    life: int  # ticks for which a held command is applied, if no other follows
    spacing: float  # the least model time between onsets
    reserve: float  # of the charge budget, for a pulse to begin
    told: dict[str, Any]  # in the welcome


def _check_size(hello: Hello, inputs: int, horizon: int) -> None:
    if (values := horizon * hello.oscillators * inputs) > MAX_PLAN_VALUES:
        raise Refusal(
            Code.TOO_LARGE,
            f"A plan may hold at most {MAX_PLAN_VALUES:,} values, and with a horizon of {horizon} "
            f"this plant's would hold {values:,}. Ask for a shorter horizon.",
        )


def command_terms(hello: Hello, settings: Settings, inputs: int, period: float) -> CommandTerms:
    """`period` is 0 where there is no model."""
    dt = hello.dt
    rows = min(hello.horizon, math.ceil(PREDICTED_PERIODS * period / dt) if period else MAX_HORIZON)
    horizon = hello.horizon if settings.learn else rows  # it was granted before there was a period
    _check_size(hello, inputs, horizon)
    if horizon:
        valid_for = min(settings.valid_for or math.inf, rows * dt)
        rows = max(math.floor(valid_for / dt + SAME_TICK), 1)
        return CommandTerms(horizon, valid_for, rows, hello.block, period)
    usual = usual_validity(hello.block * dt, period)
    if settings.pulses:  # a command that outstays its step stretches the pulse
        usual = hello.block * dt * (1 if settings.charge else VALID_STATES)
    return CommandTerms(0, settings.valid_for or settings.delay + usual, 1, hello.block, period)


def size_within(size: float, most: float) -> float:
    """As a float32 has it, but never rounded up past the `most`."""
    near = np.float32(min(size, most))
    return float(np.nextafter(near, np.float32(0)) if float(near) > most else near)


def check_on_off(hello: Hello, settings: Settings, inputs: int, terms: CommandTerms) -> None:
    """A tick that is on cannot be scaled, so every limit must allow one."""
    limit, dt, period = settings.limit or 0.0, hello.dt, terms.period
    edge = limit * (1 if settings.actuator.sign else 2)
    held = dt if terms.horizon else terms.valid_for
    if inputs > 1:
        cause = f"it drives one input, and there are {inputs}. Choose one with 'actuate'"
    elif settings.limit is None:
        cause = "it drives at the limit. Set 'limit'"
    elif edge * INSIDE > (settings.slew or math.inf) * dt:
        cause = (
            f"it changes by {edge:g} in one tick of {dt:g}, which takes slew = {edge / dt:.6g}. "
            "Raise 'slew'"
        )
    elif limit * held > (settings.charge or math.inf) * (1 - 2 * SPENT):
        cause = (
            f"it is on for up to {held:g}, which takes a charge of {limit * held:g}. Raise 'charge'"
        )
    elif limit * held > INSIDE * settings.actuator.net_bound(limit, period):
        cause = (
            f"it is on for up to {held:g}, and 'balanced' allows half a period, {period / 2:g}. "
            "Ask for a horizon, or use a finer dt"
        )
    else:
        return
    raise Refusal(Code.NOT_CONFIGURED, f"The daemon cannot give this plant 'on_off': {cause}.")


def _refuse(cause: str) -> Refusal:
    return Refusal(Code.NOT_CONFIGURED, f"The daemon cannot give this plant its pulses: {cause}")


def _amplitude(asked: float, shape: PulseShape, settings: Settings, dt: float) -> float:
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
    if not shape.on_off:
        most = abs(asked) * min(INSIDE**2 * steepest / shape.edge, limit / shape.peak)
    elif abs(asked) < (most := limit) < math.inf:
        raise _refuse(
            f"'on_off' gives only the limit, {limit:g}, and the amplitude is {asked:g}. "
            "Make them the same size."
        )
    return math.copysign(size_within(abs(asked), most), asked)


def _whole_width(width: float, held: float) -> float:
    """An on-off actuator has no part of a step to make up a pulse's charge with."""
    steps = max(round(width / held), 1)
    if abs(steps * held - width) > WIDTH_ROUNDING * width:
        raise _refuse(
            f"it holds each value for {held:g}, and with 'on_off' a width of {width:g} must be a "
            f"whole number of those. Set width = {steps * held:.6g}, use a finer dt or, with "
            "blocks, ask for a horizon."
        )
    return steps * held


def _reserve(shape: PulseShape, settings: Settings, dt: float, overstay: float) -> float:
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
    pulses: PulseSettings, hello: Hello, settings: Settings, terms: CommandTerms
) -> PulseTerms:
    """Refuses pulses that could never be given whole within the limits."""
    dt, period, step = hello.dt, terms.period, 1 if terms.horizon else hello.block
    if terms.valid_for < (hello.block - SAME_TICK) * dt:
        raise _refuse(
            f"a command lasts {terms.valid_for:g}, and the next comes after {hello.block * dt:g}. "
            "Ask for a horizon of at least a block, and keep 'valid_for' as long."
        )
    width = _whole_width(pulses.width, step * dt) if settings.on_off else pulses.width
    form = width / dt, pulses.halves(settings.actuator) > 1, settings.on_off, step
    shape = waveform_of(pulses.amplitude, *form)
    if shape.length * dt >= period:
        raise _refuse(
            f"it holds each value for {step * dt:g}, so one would last longer than a period. "
            "Use a finer dt or, with blocks, ask for a horizon."
        )
    amplitude = _amplitude(pulses.amplitude, shape, settings, dt)
    shape = waveform_of(amplitude, *form)
    spacing = max(pulses.refractory, (shape.length + 1) * dt, FASTEST_PASSAGES * period)
    life = min((terms.valid_for - settings.delay) / dt + SAME_TICK, MAX_TICKS)
    overstay = 0.0 if terms.horizon else max(terms.valid_for - step * dt, 0)
    overstay += (step - 1) * dt * shape.on_off  # after a short block, a whole step overpays
    net = shape.half_charge * dt + shape.peak * overstay
    if net > (bound := settings.actuator.net_bound(settings.limit or math.inf, period)):
        raise _refuse(
            f"one that is held too long leaves a net charge of {net:.3g}, and 'balanced' allows "
            f"{bound:.3g}. Ask for a horizon, or make the pulse shorter."
        )
    told = {"amplitude": amplitude, "width": width, "biphasic": shape.biphasic}
    return PulseTerms(
        shape,
        max(int(life), step),
        spacing + 1e-6 * dt,  # so that no rounding of t shows a shorter one
        _reserve(shape, settings, dt, overstay),
        told | {"refractory": spacing},
    )
