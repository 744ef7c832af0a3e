"""Fit `[pulses]` to a model and to a plant, or refuse with the cause."""

import logging
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array
from controller.control.actuator.directions import Actuation, phase_only
from controller.control.actuator.waveform import MOST_TICKS, SLOTS, Waveform, waveform_of
from controller.control.channels import place_of
from controller.control.guard.guard import WHOLE, command_terms
from controller.control.guard.limits import INSIDE, SPENT
from controller.control.law.pulses import GIVEN, SHAM, WITHDRAWN, Pulses
from controller.control.settings import PulseSettings, Settings
from controller.control.structs import Struct, struct_of
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from controller.wire.messages import (
    PULSE_INPUT,
    Code,
    Command,
    Hello,
    Pulse,
    Refusal,
)

log = logging.getLogger("phasesync")

FINE_PHASES = np.linspace(0, math.tau, 2049)  # fine enough to find a spike's peak
# The furthest that a phase is carried to place a pulse, in periods, unless `lead` is given. A
# band's phase wanders (docs/benchmarks/accuracy.md), and any phase is moved by the pulse before.
BAND_LEAD, CYCLE_LEAD = 0.125, 0.5
FASTEST_PASSAGES = 0.5  # periods apart; any closer is a slip


def pulse_actuation(model: Model, settings: Settings) -> Actuation:
    """The one input that the pulses go to, which needs no sensitivity, or a refusal."""
    pulses, names = settings.pulses, model.manifest.inputs
    if pulses and pulses.duration >= model.period:
        raise PhasesyncError(
            f"A pulse would last {pulses.duration:g}, and a period of {model.name} is "
            f"{model.period:.3g}. Give 'width' in the model's unit of time."
        )
    if not names and settings.actuate:
        log.warning("'actuate' does nothing: this model's pulses go to the input %r", PULSE_INPUT)
    first, *others = settings.actuate or names if names else [""]
    if names and (others or place_of(first, names) is None):
        raise PhasesyncError(
            f"Pulses go to one input, and {model.name} has learned {', '.join(names)}. "
            "Choose one of those with --actuate."
        )
    chosen = names[place_of(first, names) or 0] if names else PULSE_INPUT
    return phase_only([chosen])


def _aim(at: str | float, model: Model, cycle: Array) -> tuple[float, float]:
    """The model's phase at the first channel's peak, and at the target."""
    peak_phase, trough = FINE_PHASES[[cycle[:, 0].argmax(), cycle[:, 0].argmin()]]
    if model.manifest.band:
        peak_phase, trough = 0.0, math.pi
    target = {"peak": peak_phase, "trough": trough}[at] if isinstance(at, str) else peak_phase + at
    return peak_phase, target % math.tau


def _refuse(cause: str) -> Refusal:
    return Refusal(Code.NOT_CONFIGURED, f"The daemon cannot give this plant its pulses: {cause}")


def _amplitude(hello: Hello, settings: Settings, shape: Waveform, asked: float) -> float:
    """As asked, or a hair less where it just meets a limit. Refuses an edge that is too steep."""
    edge, most = shape.peak * (1 + shape.biphasic), (settings.slew or math.inf) * hello.dt
    if edge * INSIDE > most:
        raise _refuse(
            f"a pulse changes by {edge:g} in one tick of {hello.dt:g}, which takes slew = "
            f"{edge / hello.dt:.6g}. Raise 'slew', or lower 'amplitude'."
        )
    limit = math.inf if settings.limit is None else settings.limit
    return float(np.float32(asked * min(1, INSIDE**2 * min(most / edge, limit / shape.peak))))


def _reserve(hello: Hello, settings: Settings, shape: Waveform, overstay: float) -> float:
    """A held command may outstay its step: at the end of each half, and while it is paid back."""
    own = hello.dt * shape.charge
    budget, more = settings.charge or math.inf, (1 + 2 * shape.biphasic) * shape.peak * overstay
    if own + more > budget * (1 - 2 * SPENT):
        extra = f", and {more:.3g} more if commands are held until they expire" * (more > 0)
        raise _refuse(
            f"one takes a charge of {own:g}{extra}, and 'charge' = {budget:g} cannot hold that. "
            f"Raise it above {(own + more) / (1 - 3 * SPENT):.4g}, or make the pulse smaller."
        )
    return own + more + 1.5 * SPENT * (settings.charge or 0)


def _lead(hello: Hello, pulses: PulseSettings, model: Model, rows: int, length: int) -> int:
    """As late as a plan may be by the plant's horizon, but with a whole pulse in its first plan."""
    spare = rows - hello.block
    if pulses.lead is not None:
        return min(math.ceil(pulses.lead / hello.dt - WHOLE), spare)
    most = (BAND_LEAD if model.manifest.band else CYCLE_LEAD) * model.period / hello.dt
    return min(max(min(spare - length + 1, math.ceil(most)), hello.block), spare)


class Train(NamedTuple):
    """One plant's pulses."""

    state: Pulses
    struct: Struct
    terms: dict[str, Any]  # for the welcome

    def tell(self, command: Command) -> None:
        """Add the pulses in hand to a command. The plant is not told of shams."""
        if not (listed := self.state.listed[0]):
            return
        command.pulses = [
            Pulse(int(i), int(row), int(number), t, phase, error, kind == SHAM, kind == WITHDRAWN)
            for i, row, kind, number, t, phase, error in self.state.listing[:listed].tolist()
        ]
        command.onsets = [
            (pulse.oscillator, pulse.row)
            for pulse in command.pulses
            if not (pulse.sham or pulse.withdrawn) and pulse.row > -self.state.length
        ]

    def totals(self) -> dict[str, int]:
        totals = self.state.totals.sum(axis=0).tolist()
        return {"given": totals[GIVEN], "sham": totals[SHAM], "withdrawn": totals[WITHDRAWN]}


def new_train(hello: Hello, settings: Settings, model: Model, cycle: Array) -> Train:
    pulses, dt, count = settings.pulses, hello.dt, hello.oscillators
    assert pulses
    horizon, valid_for, rows = command_terms(hello, settings, 1, model.period)
    step = 1 if horizon else hello.block
    if valid_for < hello.block * dt * (1 - WHOLE):
        raise _refuse(
            f"a command lasts {valid_for:g}, and the next comes after {hello.block * dt:g}. "
            "Ask for a horizon of at least a block, and keep 'valid_for' as long."
        )
    shape = waveform_of(abs(pulses.amplitude), pulses.width / dt, pulses.biphasic, step)
    if shape.length * dt >= model.period:
        raise _refuse(
            f"it holds each value for {step * dt:g}, so one would last longer than a period. "
            "Use a finer dt or, with blocks, ask for a horizon."
        )
    amplitude = _amplitude(hello, settings, shape, abs(pulses.amplitude))
    shape = waveform_of(amplitude, pulses.width / dt, pulses.biphasic, step)
    spacing = max(pulses.refractory, (shape.length + 1) * dt, FASTEST_PASSAGES * model.period)
    peak_phase, target = _aim(pulses.at, model, cycle)
    life = min((valid_for - settings.delay) / dt + WHOLE, MOST_TICKS)
    state = Pulses(
        sign=(sign := math.copysign(1, pulses.amplitude)),
        peak=shape.peak,
        half_charge=shape.half_charge,
        half=shape.half,
        length=shape.length,
        step=step,
        life=max(int(life), step),
        lead=_lead(hello, pulses, model, rows, shape.length) if horizon else 0,
        delay=min(settings.delay / dt, MOST_TICKS),
        blanking=min(pulses.blanking / dt, MOST_TICKS),
        turn=model.omega * dt,
        peak_phase=peak_phase,
        target=target,
        spacing=spacing + 1e-6 * dt,  # so that no rounding of t shows a shorter one
        reserve=_reserve(hello, settings, shape, 0 if horizon else max(valid_for - step * dt, 0)),
        skips_lulls=bool(model.manifest.band) and pulses.skip_lulls,
        count=pulses.count or MOST_TICKS,
        sham=pulses.sham,
        seed=(pulses.seed or 0) ^ zlib.crc32(hello.plant.encode(errors="replace")) << 30,
        onsets=np.zeros((count, SLOTS), np.int64),
        kinds=np.zeros((count, SLOTS), np.int8),
        notes=np.zeros((count, SLOTS, 4)),
        placed=np.zeros(count, np.int64),
        totals=np.zeros((count, 4), np.int64),
        phases=np.zeros(count),
        ahead=np.full(count, math.nan),
        turned=np.zeros(count),
        blanked=np.zeros((2, count), bool),
        usual=np.zeros((2, count)),
        earliest=np.zeros(count),
        held=np.zeros(count),
        left=np.zeros(count),
        owed=np.zeros(count),
        listing=np.zeros((count * SLOTS, 7)),
        listed=np.zeros(1, np.int64),
    )
    terms = {"amplitude": sign * amplitude, "width": pulses.width, "biphasic": pulses.biphasic}
    return Train(state, struct_of(state), terms | {"refractory": spacing})
