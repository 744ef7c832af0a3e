"""`phasesync response` where the curve is known: its band, and how often noise passes for it."""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from controller.arrays import Array
from controller.response.curve import Fit, Verdict
from controller.response.cycles import DrivenCycles, MarkedStretch
from controller.response.fit import fit_cycles, timed_from_marks
from phasesync.bench import pallidus
from phasesync.bench.harness import ResultTable, Row, results, start
from plant_sim.synthetic import DT, STIMULI, biphasic, driven_phases, spike_times, stimulus

PHASES = np.linspace(0, math.tau, 100, endpoint=False)
TRIALS, SAMPLES, SHAM_SAMPLES = 20, 5000, 1500
VARIATIONS = 0.02, 0.1


def _fits(
    kind: str, response: Callable[[Array], Array], variation: float, samples: int, repeats: int
) -> Iterator[tuple[Fit, DrivenCycles]]:
    random = np.random.default_rng(0)
    u = np.vstack([stimulus(kind, TRIALS, samples, random) for _ in range(repeats)])
    times = spike_times(driven_phases(response, u, variation, random))
    stretches = [MarkedStretch(own / DT, u[k, :, None], k) for k, own in enumerate(times)]
    for first in range(0, len(u), TRIALS):
        cycles = DrivenCycles(stretches[first : first + TRIALS], DT)
        yield fit_cycles(cycles, may_jump=True), cycles


def _row(kind: str, variation: float, repeats: int) -> Row:
    truth, scores = biphasic(PHASES), []
    for fit, cycles in _fits(kind, biphasic, variation, SAMPLES, repeats):
        curve = timed_from_marks(fit, cycles)
        misses = np.abs(curve.at(PHASES)[:, 0] - truth)
        inside = np.mean(misses <= curve.band(PHASES)[:, 0])
        scores.append([np.linalg.norm(misses) / np.linalg.norm(truth), curve.errors[0], inside])
    return [kind, variation, *np.mean(scores, axis=0)]


def _sham_row(kind: str, repeats: int) -> Row:
    fits = _fits(kind, np.zeros_like, 0.05, SHAM_SAMPLES, repeats)
    errors = np.array([fit.gain_errors[0] for fit, _ in fits])
    accepted = sum(Verdict.of(error) >= Verdict.EFFECT_SURE for error in errors)
    return [kind, repeats, accepted, errors.min()]


def run(quick: bool) -> list[ResultTable]:
    repeats, shams = (2, 5) if quick else (8, 100)
    cells = [start(_row, *each, repeats) for each in product(STIMULI, VARIATIONS)]
    sham, real = [start(_sham_row, kind, shams) for kind in STIMULI], start(pallidus.table, quick)
    return [
        ResultTable(
            "The response curve from spike times, on simulated cells",
            ["stimulus", "own variation", "error", "claimed", "band coverage"],
            results(cells),
        ),
        ResultTable(
            "A stimulus that does nothing",
            ["stimulus", "sets", "accepted", "least gain error"],
            results(sham),
        ),
        real.result(),
    ]
