"""Each phase's uncertainty, by the law of `controller.model.uncertainty`, and the limit on it."""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.faults import UNCERTAIN, UNREADABLE
from controller.control.read.reader import Reader
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.model.uncertainty import ErrorTables
from controller.structs import Struct


class UncertaintyCheck(Struct):
    def __init__(self, model: Model, tables: ErrorTables, settings: Settings, count: int):
        used = settings.max_uncertainty is not None or settings.pulses is not None
        self.tables, self.estimates = tables, used and not model.gives_uncertainty
        self.limit = float(settings.max_uncertainty or math.inf)
        self.t, self.looks = math.nan, 0
        # As of the last look, and NaN without a phase. A slip is the turn beyond what ω gives.
        self.phases, self.slips = np.full((2, count), math.nan)
        self.bends = np.full((2, count), math.nan)  # the change of the slip, and the one before
        self.totals, self.weights, self.jitters = np.zeros((3, count))  # which fade with each look


@subroutine
def _follow_jitter(check: UncertaintyCheck, phases: Array, faults: Array, t: float) -> None:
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
def _estimate(check: UncertaintyCheck, reader: Reader, faults: Array) -> None:
    tables, jitters, uncertainties = check.tables, check.jitters, reader.uncertainties
    by_distance, by_phase, entries = tables.by_distance, tables.by_phase, len(tables.by_phase)
    phases, distances, lengths = reader.phases, reader.distances, reader.amplitudes
    for i in range(len(faults)):
        if faults[i] & UNREADABLE or not abs(phases[i]) < math.inf:
            uncertainties[i] = tables.guess
            continue
        ring = round(min(math.sqrt(max(distances[i], 0.0)) * tables.entries_a_distance, entries))
        factor = by_phase[round(phases[i] * entries / math.tau) % entries]
        error, doubt = max(by_distance[ring], jitters[i]) * factor, tables.doubt * (1 - lengths[i])
        uncertainties[i] = min(math.sqrt(error * error + doubt * doubt), tables.guess)


@subroutine
def check_uncertainty(check: UncertaintyCheck, reader: Reader, faults: Array, t: float) -> None:
    """Follows the naming of the other faults."""
    if check.estimates:
        _follow_jitter(check, reader.phases, faults, t)
        _estimate(check, reader, faults)
    if check.limit < math.inf:
        uncertainties, limit = reader.uncertainties, check.limit
        for i in range(len(faults)):
            faults[i] |= 0 if uncertainties[i] <= limit else UNCERTAIN
