"""Each phase's uncertainty, by the law of `controller.model.uncertainty`, and the limit on it."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.faults import UNCERTAIN, UNREADABLE
from controller.control.read.sensor import Sensor
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.model.uncertainty import ErrorTables


@dataclass
class Uncertainty:
    tables: ErrorTables
    estimates: bool  # only if something uses the uncertainties, and the graph does not give them
    limit: float  # infinite when it is not set
    # These are [oscillators], as of the last look, and NaN where there was no phase.
    phases: Array
    slips: Array  # how much further the phase turned than ω says
    bends: Array  # [2, oscillators]: the change of the slip, and the one before
    # And these fade with each look.
    totals: Array
    weights: Array
    jitters: Array  # rad

    t: float = math.nan
    looks: int = 0


def uncertainty_for(
    model: Model, tables: ErrorTables, settings: Settings, oscillators: int
) -> Uncertainty:
    used = settings.max_uncertainty is not None or settings.pulses is not None
    unknown = np.full((4, oscillators), math.nan)
    return Uncertainty(
        tables,
        used and not model.gives_uncertainty,
        settings.max_uncertainty or math.inf,
        unknown[0],
        unknown[1],
        unknown[2:],
        *np.zeros((3, oscillators)),
    )


@subroutine
def _follow_jitter(check: Uncertainty, phases: Array, faults: Array, t: float) -> None:
    tables, since = check.tables, t - check.t
    if check.looks >= tables.first_looks and 0 <= since < tables.look_every:
        return
    check.t, check.looks = t, check.looks + 1
    former, slips, bends = check.phases, check.slips, check.bends
    totals, weights, jitters = check.totals, check.weights, check.jitters
    for i in range(len(phases)):
        phase = math.nan if faults[i] & UNREADABLE else phases[i] * 1.0
        slip = phase - former[i] - tables.omega * since
        slip -= math.tau * np.rint(slip / math.tau)
        bend = slip - slips[i]
        product = abs(bend * bends[1, i])
        former[i], slips[i], bends[0, i], bends[1, i] = phase, slip, bend, bends[0, i]
        if product < math.inf:
            totals[i] = tables.forgetting * totals[i] + product
            weights[i] = tables.forgetting * weights[i] + 1
            jitters[i] = math.sqrt(totals[i] / weights[i] * tables.variance_a_product)


@subroutine
def _estimate(check: Uncertainty, sensor: Sensor, faults: Array) -> None:
    tables, jitters, uncertainties = check.tables, check.jitters, sensor.uncertainties
    by_distance, by_phase, entries = tables.by_distance, tables.by_phase, len(tables.by_phase)
    phases, distances, lengths = sensor.phases, sensor.distances, sensor.amplitudes
    for i in range(len(faults)):
        if faults[i] & UNREADABLE or not abs(phases[i]) < math.inf:
            uncertainties[i] = tables.guess
            continue
        ring = round(min(math.sqrt(max(distances[i], 0.0)) * tables.entries_a_distance, entries))
        factor = by_phase[round(phases[i] * entries / math.tau) % entries]
        error, doubt = max(by_distance[ring], jitters[i]) * factor, tables.doubt * (1 - lengths[i])
        uncertainties[i] = min(math.sqrt(error * error + doubt * doubt), tables.guess)


@subroutine
def check_uncertainty(check: Uncertainty, sensor: Sensor, faults: Array, t: float) -> None:
    """Follows the naming of the other faults."""
    if check.estimates:
        _follow_jitter(check, sensor.phases, faults, t)
        _estimate(check, sensor, faults)
    if check.limit < math.inf:
        uncertainties, limit = sensor.uncertainties, check.limit
        for i in range(len(faults)):
            faults[i] |= 0 if uncertainties[i] <= limit else UNCERTAIN
