"""The periodic stimulus of least power that entrains an oscillator with no feedback.

Averaged over a cycle, its phase against the stimulus follows dψ/dt = Γ(ψ) − Δω, where
Γ(ψ) = ⟨Z(θ + ψ)·u(θ)⟩ and Δω = 2π/P − ω. So it locks if Γ takes the value Δω. For a given power,
u ∝ Z reaches furthest (Harada et al., arXiv:1007.4262). A stimulus is [ROWS, inputs].
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.control.actuator.directions import (
    TABLE_SIZE,
    Actuation,
    check_whole_medium,
    choose_actuation,
)
from controller.control.actuator.projection import ADVANCE, DELAY, projection_of
from controller.control.channels import place_of
from controller.control.law.reach import rounded_up
from controller.control.settings import MAX_NUMBER, Settings
from controller.errors import PhasesyncError
from controller.model.manifest import figures
from controller.model.runtime import Model
from controller.response.curve import SURE_GAIN
from controller.wire.messages import ActuatorTerms

ROWS = 1000
MIDDLES = ((np.arange(ROWS) + 0.5) * TABLE_SIZE / ROWS).astype(int)  # of the rows, in a table
MIN_ERROR = 0.2  # of Γ, is always allowed for: a margin of 1.25
PERIOD_ERROR = 0.005  # twice the standard error of 500 cycles that vary by 5%
# Averaging is right to first order in the strength, max |Γ| / ω. On the paper's systems, the true
# reach falls short of Γ by a share of up to this times the strength.
SECOND_ORDER = 2.5
MAX_STRENGTH = 1 / (2 * SECOND_ORDER)  # a stronger stimulus is sure of less
MAX_DETUNING = MAX_STRENGTH / 2  # of ω: what that one is sure of
SCALES = 1.001 * 1.01 ** np.arange(500)  # by the last, a clipped curve is as good as square
CENTRING_PASSES = 8


class Stimulus(NamedTuple):
    u: Array
    rms: float
    reach: Array  # [2]: the least and the greatest Γ, as shares of ω

    @property
    def peak(self) -> float:
        return float(np.linalg.norm(self.u, axis=1).max())

    @property
    def strength(self) -> float:
        return float(np.abs(self.reach).max())


class Entrainment(NamedTuple):
    inputs: list[str]
    stimulus: Stimulus
    locks: list[float]  # the shortest and the longest natural period that it holds
    locks_error: float  # the share of its distance from the period by which an end may be wrong


class _Need(NamedTuple):
    """What Γ must reach, in shares of ω."""

    detuning: float
    spread: float
    error: float  # the share of Γ that cannot be relied on

    @property
    def least(self) -> float:
        furthest = abs(self.detuning)
        return max((furthest + self.spread) / (1 - self.error), furthest + PERIOD_ERROR)

    def met_by(self, reach: Array) -> Array:
        """`reach` is [2, …]."""
        (low, high), strength = reach, np.abs(reach).max(axis=0)
        error = np.maximum(self.error, SECOND_ORDER * strength)
        below = np.maximum(low + error * abs(low) + self.spread, low + PERIOD_ERROR)
        above = np.minimum(high - error * abs(high) - self.spread, high - PERIOD_ERROR)
        return (below <= self.detuning) & (self.detuning <= above) & (strength <= MAX_STRENGTH)


def _clip(u: Array, limit: float) -> Array:
    sizes = np.linalg.norm(u, axis=1, keepdims=True)
    return u / np.where(sizes, sizes, 1) * np.minimum(sizes, limit)


def _scaled(curve: Array, limit: float, balanced: bool) -> Iterator[Array]:
    """Under a limit the optimum is the clipped curve, less an offset if it must sum to zero."""
    offset = np.zeros(curve.shape[1])
    for scale in SCALES:
        for _ in range(CENTRING_PASSES * balanced):
            excess = np.maximum(scale * np.linalg.norm(curve - offset, axis=1) / limit, 1)
            offset = np.average(curve, axis=0, weights=1 / excess)
        u = _clip(scale * (curve - offset), limit)
        if balanced:  # the offset is not exact
            u -= u.mean(axis=0)
            u = _clip(u / max(np.linalg.norm(u, axis=1).max() / limit, 1), limit)
        yield u


def _switched(curve: Array, limit: float, balanced: bool) -> Iterator[Array]:
    """On for more and more rows, first where it does the most. Balanced, they come in pairs."""
    u, values = np.zeros_like(curve), curve[:, 0]
    order = np.argsort(-values if balanced else -abs(values), kind="stable")
    for k in range(ROWS // 2 if balanced else np.count_nonzero(values)):
        if balanced:
            u[order[k]], u[order[-1 - k]] = limit, -limit
        else:
            u[order[k]] = math.copysign(limit, values[order[k]])
        yield u.copy()


def _candidates(
    actuation: Actuation, actuator: ActuatorTerms, limit: float, change: float, omega: float
) -> Iterator[Stimulus]:
    """By rising power, from those that make this `change` of speed where no limit acts."""
    spectrum = np.fft.rfft(actuation.sensitivity[MIDDLES].astype(float), axis=0)

    def measured(u: Array) -> Stimulus:
        products = np.sum(spectrum * np.fft.rfft(u, axis=0).conj(), axis=1)
        gamma = np.fft.irfft(products, ROWS) / (ROWS * omega)
        rms = float(np.linalg.norm(u)) / math.sqrt(ROWS)
        return Stimulus(u, rms, np.array([gamma.min(), gamma.max()]))

    # Near the oscillator's own period Γ needs both signs, and Z less its mean always gives those.
    family, families = _switched if actuator.on_off else _scaled, []
    for terms in dict.fromkeys([actuator, actuator._replace(balanced=not actuator.sign)]):
        projection = projection_of(actuation, terms)
        for way in ADVANCE, DELAY:
            if projection.peak(way):
                curve = way * change * projection.table(way)[MIDDLES].astype(float)
                families.append(map(measured, family(curve, limit, terms.balanced)))
    return heapq.merge(*families, key=lambda stimulus: stimulus.rms)


def _least_limit(stimulus: Stimulus, need: _Need) -> float:
    """Under which that shape would do, or infinity."""
    factors = np.geomspace(PERIOD_ERROR, MAX_STRENGTH, 400) / stimulus.strength
    enough = factors[need.met_by(np.outer(stimulus.reach, factors))]
    return stimulus.peak * float(enough.min(initial=math.inf))


def _out_of_reach(actuator: ActuatorTerms, need: _Need, limit: float, enough: float) -> str:
    if enough == math.inf:
        return (
            "no stimulus that this actuator has would surely hold it, under any limit. Choose a "
            "period nearer the model's"
            + ", a smaller --spread" * bool(need.spread)
            + ", a stimulus of the other sign" * bool(actuator.sign)
            + ", or another input."
        )
    cause = "high: even one row at it is too strong" if enough < limit / 2 else "low"
    return f"a limit of {limit:g} is too {cause}. A limit of {rounded_up(1.02 * enough)} would do."


def _actuation(model: Model, settings: Settings) -> Actuation:
    manifest, sure = model.manifest, model.manifest.sure_inputs
    if manifest.band:
        raise PhasesyncError(
            f"{model.name} is of a band, whose rhythm has no steady period for a fixed waveform "
            "to hold. Stimulate it with feedback, through `phasesync serve`."
        )
    names = manifest.inputs or manifest.channels
    places = [place_of(name, names) for name in settings.actuate or names]
    if unsure := [names[k] for k in places if k is not None and names[k] not in sure]:
        raise PhasesyncError(
            f"The training data of {model.name} did not fix the sensitivity Z to "
            f"{', '.join(unsure):.200}, so a waveform might not lock.\nRecord a longer or stronger "
            "stimulus with `phasesync probe`, and train again."
            + f" It can drive with --actuate {','.join(sure)}."
            * bool(sure)
        )
    actuation = choose_actuation(model, tuple(settings.actuate), False, projected=True)
    check_whole_medium(model, actuation)
    if settings.on_off and len(actuation.inputs) > 1:
        raise PhasesyncError(
            f"'on_off' drives one input, and there are {len(actuation.inputs)}. "
            "Choose one with --actuate."
        )
    return actuation


def _check_limits(u: Array, period: float, settings: Settings) -> None:
    """No guard stands between the file and the stimulator."""
    step, sizes = period / ROWS, np.linalg.norm(u, axis=1)
    whole, part = divmod(math.ceil((settings.charge_window or 0) / step), ROWS)
    sums = np.cumsum(np.tile(sizes, 2))
    needs = {
        "slew": np.linalg.norm(u - np.roll(u, 1, axis=0), axis=1).max() / step,
        "charge": step * (whole * sizes.sum() + np.max(sums[part : part + ROWS] - sums[:ROWS])),
    }
    for key, need in needs.items():
        if need > (most := getattr(settings, key) or math.inf):
            raise PhasesyncError(
                f"The waveform needs a {key} of {rounded_up(need)}, and '{key}' is {most:g}. "
                "Raise it, or choose a period nearer the model's."
            )


def entrain(model: Model, period: float, settings: Settings, spread: float = 0.0) -> Entrainment:
    """It holds the model's frequency, and those within a share `spread` of it, with a margin."""
    actuation, actuator = _actuation(model, settings), settings.actuator
    limit = math.inf if settings.limit is None else settings.limit
    if limit < 1 / MAX_NUMBER or (actuator.on_off and limit == math.inf):
        raise PhasesyncError(f"No waveform can be made at a limit of {limit:g}. Set --limit.")
    if spread >= MAX_DETUNING:
        raise PhasesyncError(f"--spread is a share, such as 0.02, and under {MAX_DETUNING:g}.")
    refusal = f"Cannot entrain {model.name}, whose period is {model.period:.5g}, to {period:g}:"
    detuning = model.period / period - 1
    if abs(detuning) + spread > MAX_DETUNING:
        shortest, longest = (model.period / (1 + way * (MAX_DETUNING - spread)) for way in (1, -1))
        raise PhasesyncError(
            f"{refusal} Z tells the effect of a weak stimulus, which reaches from {shortest:.4g} "
            f"to {longest:.4g} at most.\nCheck that --period is in the model's unit of time. "
            "With feedback, `phasesync serve --clock-frequency` may reach further."
        )
    gain_errors = zip(
        model.manifest.inputs, figures(model.manifest.quality, "gain_error"), strict=False
    )
    every = len(actuation.inputs) == len(model.manifest.inputs)  # perhaps under other names
    errors = [
        2 * min(error, SURE_GAIN)
        for name, error in gain_errors
        if every or name in actuation.inputs
    ]
    need = _Need(detuning, spread, max([MIN_ERROR, *errors]))
    enough = math.inf
    for stimulus in _candidates(actuation, actuator, limit, need.least * model.omega, model.omega):
        if need.met_by(stimulus.reach):
            _check_limits(stimulus.u, period, settings)
            locks = model.period / (1 + detuning - stimulus.reach)
            error = max([SECOND_ORDER * stimulus.strength, *errors])
            return Entrainment(actuation.inputs, stimulus, locks.tolist(), error)
        enough = min(enough, _least_limit(stimulus, need))
    raise PhasesyncError(f"{refusal} {_out_of_reach(actuator, need, limit, enough)}")
