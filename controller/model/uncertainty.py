"""The expected error of a phase, for a model whose step graph does not give it.

It is the larger of two figures, times a factor for the phase. One is the error that training found
at that distance from the cycle. The other is the jitter of the phase itself, which shows noise
that the training data lacked. `controller.control.gauge` is the same law, one sample at a time.
"""

import math
from dataclasses import dataclass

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

LOOKS_A_PERIOD = 32  # samples any closer may share their noise, and so hide it
FIRST_LOOKS = 16  # are at every sample, so that noise shows from the start
REMEMBERED_LOOKS = 32  # about a cycle, over which the factor for the phase averages out
# The mean size of the product of two second differences, two looks apart, of unit white noise.
# Unlike a square, it is blind to a true jump (Barndorff-Nielsen and Shephard's bipower variation).
BIPOWER = 3.873


@dataclass
class ErrorTables:
    by_distance: Array  # [ENTRIES + 1] in radians, from the cycle to the distance limit
    by_phase: Array  # [ENTRIES], with a mean square of 1
    entries_a_distance: float
    look_every: float  # in model time
    omega: float

    first_looks: int = FIRST_LOOKS
    forgetting: float = 1 - 1 / REMEMBERED_LOOKS
    bipower: float = BIPOWER
    guess: float = GUESS


def steepness(model: Model) -> Array:
    """[ENTRIES]: the phase shift that noise of one σ in every channel makes, in a whole state."""
    return np.linalg.norm(model.sensitivity(PHASES) * model.manifest.scale, axis=1)


def from_quality(model: Model) -> Calibration:
    """What a model's quality figures imply, where it has no calibration of its own."""
    manifest, limit = model.manifest, model.manifest.distance_limit
    quality = {
        key: found[0] for key in manifest.quality if (found := figures(manifest.quality, key))
    }
    distances = np.linspace(0, limit, 17)
    if "phase_drift" not in quality or manifest.window or manifest.inputs:
        usual = quality.get("phase_error", UNMEASURED)
        errors = usual * np.maximum(2 * distances / limit, 1) ** 2
        return Calibration(distances.tolist(), errors.tolist(), [])
    noise = figures(manifest.training, "measurement_noise")
    if any(noise + figures(manifest.training, "dynamic_noise")):
        # Here the drift is mostly the rhythm's own wandering, which is no error.
        near = rms(
            np.linalg.norm(
                model.sensitivity(PHASES) * np.resize(noise, len(manifest.scale)), axis=1
            )
        )
        far = rms(steepness(model)) * quality.get("sensitivity_uncertainty", 1) / 2
    else:
        near = quality["phase_drift"]
        far = quality.get("phase_drift_at_start", near) * 4
    errors = np.hypot(near, far * np.maximum(distances, ON_CYCLE) * (1 + distances))
    return Calibration(distances.tolist(), errors.tolist(), [])


def phase_factors(model: Model, measured: list[float]) -> Array:
    """[ENTRIES]. With none measured, a whole state's error goes with the steepness of its phase."""
    if measured:
        knots = np.arange(len(measured)) * math.tau / len(measured)
        factors = np.interp(PHASES, knots, measured, period=math.tau)
        return factors / rms(factors)
    manifest = model.manifest
    if manifest.window or manifest.inputs or not 0 < rms(steep := steepness(model)) < math.inf:
        return np.ones(ENTRIES)
    return np.sqrt(EVEN_SHARE + (1 - EVEN_SHARE) * (steep / rms(steep)) ** 2)


def error_tables(model: Model) -> ErrorTables:
    calibration, limit = (
        model.manifest.calibration or from_quality(model),
        model.manifest.distance_limit,
    )
    distances, furthest = np.linspace(0, limit, ENTRIES + 1), calibration.distances[-1]
    # Beyond the states that were measured, the error grows as a second-order term does.
    growth = np.maximum(distances / max(furthest, ON_CYCLE), 1) ** 2
    return ErrorTables(
        growth * np.interp(distances, calibration.distances, calibration.errors),
        phase_factors(model, calibration.by_phase),
        entries_a_distance=ENTRIES / limit,
        look_every=0.999 * model.period / LOOKS_A_PERIOD,  # forgives rounding in t
        omega=model.omega,
    )


def _jitter(tables: ErrorTables, phases: Array, dt: float) -> Array:
    """At each sample, the rms noise in the phases so far."""
    from scipy.signal import lfilter

    stride = math.ceil(tables.look_every / dt)
    places = np.arange(len(phases))
    looks = np.append(places[: FIRST_LOOKS - 1], places[FIRST_LOOKS - 1 :: stride])
    bends = np.diff(wrap(np.diff(phases[looks]) - tables.omega * dt * np.diff(looks)))
    products = np.abs(bends[2:] * bends[:-2])
    known = np.isfinite(products)
    total, weight = lfilter(
        [1],
        [1, -tables.forgetting],
        [np.append(0, products[known]), np.arange(known.sum() + 1) > 0],
    )
    levels = np.sqrt(total / np.maximum(weight, 1) / BIPOWER)
    return levels[np.searchsorted(looks[4:][known], places, side="right")]


def uncertainties(tables: ErrorTables, phases: Array, distances: Array, dt: float) -> Array:
    """In radians, along one trajectory. NaN where its phase is."""
    known, found = np.isfinite(phases + distances), np.full(len(phases), np.nan)
    rings = np.rint(np.minimum(distances[known] * tables.entries_a_distance, ENTRIES)).astype(int)
    sectors = np.rint(phases[known] * ENTRIES / math.tau).astype(int) % ENTRIES
    errors = np.maximum(tables.by_distance[rings], _jitter(tables, phases, dt)[known])
    found[known] = np.minimum(errors * tables.by_phase[sectors], GUESS)
    return found
