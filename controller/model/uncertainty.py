"""The expected error of a phase, for a model whose step graph does not give it.

It is the larger of two figures, times a factor for the phase. One is the error that training found
at that distance from the cycle. The other is the jitter of the phase itself, which shows noise
that the training data lacked. A window model's own doubt is added to that.
`controller.control.check.uncertainty` is the same law, one sample at a time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, rms, wrap
from controller.model.manifest import Calibration, figures
from controller.model.runtime import Model

GUESS = math.pi / math.sqrt(3)  # rad: the error of a phase drawn at random
ENTRIES = 256  # of each table
PHASES = np.arange(ENTRIES) * math.tau / ENTRIES
EVEN_SHARE = 0.1  # of the variance, which is taken to be the same at every phase
UNMEASURED = 0.1  # rad, for a model with no quality figures at all
ON_CYCLE = 0.08  # σ: the cycle itself reads up to this distance
USUAL_START = 0.5  # σ: about where a trial begins
# The window recipe teaches (Y1, Y2) a length of 1, which falls where two phases seem possible.
DOUBT = 1.5  # rad for each unit that it is off
# The mean size of the product of two second differences, two looks apart, of unit white noise.
# Unlike a square, it is blind to a true jump (Barndorff-Nielsen and Shephard's bipower variation).
BIPOWER = 3.873


class Looks(NamedTuple):
    """When the phase is looked at for its jitter. Looks too close share an error, and hide it."""

    a_period: float
    first: int  # these are at every sample, so that noise shows from the start
    remembered: int
    gain: float  # the error over the jitter


AT_A_STATE = Looks(a_period=32, first=16, remembered=32, gain=1.0)
# Windows overlap, so their errors last, and some is shared even so. The looks pass every phase.
AT_A_WINDOW = Looks(a_period=3.4, first=1, remembered=16, gain=1.4)


@dataclass
class ErrorTables:
    by_distance: Array  # [ENTRIES + 1] in radians, from the cycle to the distance limit
    by_phase: Array  # [ENTRIES], with a mean square of 1
    entries_a_distance: float
    omega: float
    look_every: float  # in model time
    first_looks: int
    forgetting: float  # at each look
    variance_a_product: float
    doubt: float  # DOUBT, or 0 where the length of (Y1, Y2) is free
    guess: float = GUESS


def _steepness(model: Model, noise: list[float]) -> Array:
    """[ENTRIES]: the phase shift that this much noise in each channel of a whole state makes."""
    return np.linalg.norm(model.sensitivity(PHASES) * noise, axis=1)


def _from_quality(model: Model) -> Calibration:
    """What a model's quality figures imply, where it has no calibration of its own."""
    manifest, limit = model.manifest, model.manifest.distance_limit

    def figure(key: str, otherwise: float = UNMEASURED) -> float:
        return max(figures(manifest.quality, key), default=otherwise)

    distances = np.linspace(0, limit, ENTRIES)
    if manifest.window or manifest.inputs or "phase_error" in manifest.quality:
        errors = figure("phase_error") * np.maximum(2 * distances / limit, 1) ** 2
        return Calibration(distances.tolist(), errors.tolist(), [])
    noise = figures(manifest.training, "measurement_noise")
    if len(noise) == len(manifest.scale) and any(
        noise + figures(manifest.training, "dynamic_noise")
    ):
        # Here the drift is mostly the rhythm's own wandering, which is no error.
        slope = rms(_steepness(model, manifest.scale)) * figure("sensitivity_uncertainty") / 2
        errors = np.hypot(rms(_steepness(model, noise)), slope * np.maximum(distances, ON_CYCLE))
    else:
        start = figure("phase_drift_at_start") * (distances / USUAL_START) ** 2
        errors = np.hypot(figure("phase_drift"), start)
    # The figures are medians, which miss the rare states near a fold. This fits the shipped models.
    return Calibration(distances.tolist(), np.hypot(errors, distances**4).tolist(), [])


def _phase_factors(model: Model, measured: list[float]) -> Array:
    """[ENTRIES]. With none measured, a whole state's error goes with the steepness of its phase."""
    if measured:
        knots = np.arange(len(measured)) * math.tau / len(measured)
        factors = np.interp(PHASES, knots, measured, period=math.tau)
        return factors / rms(factors)
    manifest = model.manifest
    if manifest.window or manifest.inputs:
        return np.ones(ENTRIES)
    steep = _steepness(model, manifest.scale) + 1e-12
    return np.sqrt(EVEN_SHARE + (1 - EVEN_SHARE) * (steep / rms(steep)) ** 2)


def error_tables(model: Model) -> ErrorTables:
    manifest, limit = model.manifest, model.manifest.distance_limit
    calibration = manifest.calibration or _from_quality(model)
    distances, furthest = np.linspace(0, limit, ENTRIES + 1), calibration.distances[-1]
    # Beyond the states that were measured, the error grows as a second-order term does.
    growth = np.maximum(distances / max(furthest, ON_CYCLE), 1) ** 2
    looks = AT_A_WINDOW if manifest.window else AT_A_STATE
    return ErrorTables(
        growth * np.interp(distances, calibration.distances, calibration.errors),
        _phase_factors(model, calibration.by_phase),
        entries_a_distance=ENTRIES / limit,
        omega=model.omega,
        look_every=0.999 * model.period / looks.a_period,  # forgives rounding in t
        first_looks=looks.first,
        forgetting=1 - 1 / looks.remembered,
        variance_a_product=looks.gain**2 / BIPOWER,
        doubt=DOUBT if "phase_error" in manifest.quality else 0.0,
    )


def _jitter(tables: ErrorTables, phases: Array, dt: float) -> Array:
    """At each sample, the rms noise in the phases so far."""
    from scipy.signal import lfilter

    stride = math.ceil(tables.look_every / dt)
    places, first = np.arange(len(phases)), tables.first_looks - 1
    looks = np.append(places[:first], places[first::stride])
    bends = np.diff(wrap(np.diff(phases[looks]) - tables.omega * dt * np.diff(looks)))
    products = np.abs(bends[2:] * bends[:-2])
    known = np.isfinite(products)
    total, weight = lfilter(
        [1],
        [1, -tables.forgetting],
        [np.append(0, products[known]), np.arange(known.sum() + 1) > 0],
    )
    levels = np.sqrt(total / np.maximum(weight, 1) * tables.variance_a_product)
    return levels[np.searchsorted(looks[4:][known], places, side="right")]


def uncertainties(
    tables: ErrorTables, phases: Array, distances: Array, lengths: Array, dt: float
) -> Array:
    """In radians, from `Model.readings` along one trajectory. NaN where its phase is."""
    known, found = np.isfinite(phases + distances), np.full(len(phases), np.nan)
    rings = np.rint(np.minimum(distances[known] * tables.entries_a_distance, ENTRIES)).astype(int)
    sectors = np.rint(phases[known] * ENTRIES / math.tau).astype(int) % ENTRIES
    errors = np.maximum(tables.by_distance[rings], _jitter(tables, phases, dt)[known])
    doubts = tables.doubt * (1 - lengths[known])
    found[known] = np.minimum(np.hypot(errors * tables.by_phase[sectors], doubts), GUESS)
    return found
