"""The error that `train` claims for Z beside its true error, on data of many kinds."""

import math
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context

import numpy as np

from controller.arrays import Array, mean_angle, wrap
from controller.errors import PhasesyncError, require
from phasesync.bench.cases import HARD_CASES, SIBLINGS, Case, Truth, case, compare, concentrations
from phasesync.bench.reset_cases import RESET_CASES
from phasesync.bench.table import Table
from trainer.obstacles import Obstacle
from trainer.progress import silent
from trainer.rhythm.finding import find_rhythm
from trainer.state.samples import nearest

# The promise: where Z counts as fixed, its error is within this multiple of the claim, or this.
TIMES_THE_CLAIM, ALWAYS_ALLOWED = 3, 0.03
MATCHED_PHASES = np.linspace(0, math.tau, 4096, endpoint=False)
QUICK = ("hh-from-30", "inverted predator-prey", "hh without m and h")
_NAMED = HARD_CASES | SIBLINGS


def _inverted(name: str, **parameters: float) -> Case:
    """Concentrations of which no logarithm can be taken, so the field must span their decades."""
    plain = concentrations(name, **parameters)
    return replace(plain, mixing=-np.eye(len(plain.system.channels)))


CASES: dict[str, Truth] = {
    **{name: case(name) for name in ("hodgkin-huxley", "brusselator", "bistable", "repressilator")},
    # Stiff, or spanning decades.
    "van-der-pol": case("van-der-pol"),
    **{name: _NAMED[name] for name in ("oregonator", "stiff-oregonator", "predator-prey")},
    "steep-repressilator": _NAMED["steep-repressilator"],
    "inverted predator-prey": _inverted("predator-prey"),
    "inverted deep predator-prey": _inverted("predator-prey", capacity=10),
    "inverted mild oregonator": _inverted("oregonator", q=0.01),
    # Many channels, or mixed ones.
    **{name: _NAMED[name] for name in ("mixed-ring", "mammalian-clock", "hh-by-12-sensors")},
    **RESET_CASES,
    # Noisy.
    "noisy fitzhugh-nagumo": case("fitzhugh-nagumo", noise=0.05),
    "noisy hodgkin-huxley": case("hodgkin-huxley", noise=0.05),
    "very noisy brusselator": case("brusselator", noise=0.12),
    "noisy predator-prey": concentrations("predator-prey", noise=0.01),
    "morris-lecar with noisy dynamics": case("morris-lecar", dynamic_noise=0.05),
    # Coarse.
    "hh at 20 samples a period": case("hodgkin-huxley", samples_per_period=20.3),
    "brusselator at 15 samples a period": case("brusselator", samples_per_period=15.3),
    "goodwin at 10 samples a period": case("goodwin", samples_per_period=10.3),
    # Few disturbances.
    **{name: _NAMED[name] for name in ("hh-from-10", "hh-from-30", "wang-buzsaki-from-30")},
    "morris-lecar-from-30": _NAMED["morris-lecar-from-30"],
    "fitzhugh-nagumo-from-10": case("fitzhugh-nagumo", trajectories=10),
    "one kicked rossler trial": case("rossler", trajectories=1, periods=200, kick_every=3),
    # Hidden variables, and other data that cannot give Z.
    "hh without m": case("hodgkin-huxley", observe=["V", "h", "n"]),
    "hh without m and h": case("hodgkin-huxley", observe=["V", "n"]),
    "goodwin without y": case("goodwin", observe=["x", "z"]),
    "noisy wang-buzsaki without h": case("wang-buzsaki", observe=["V", "n"], noise=0.02),
    "undisturbed hh": case("hodgkin-huxley", trajectories=30, spread=0),
    "brusselator disturbed below its noise": case("brusselator", spread=0.02, noise=0.05),
}


@dataclass(frozen=True)
class Outcome:
    verdict: str  # "fixed", "not fixed", or why there is no Z
    claim: float | None = None
    error: float | None = None
    coverage: float | None = None

    @property
    def honest(self) -> bool:
        allowed = max(TIMES_THE_CLAIM * (self.claim or 0), ALWAYS_ALLOWED)
        return self.verdict != "fixed" or (self.error is not None and self.error <= allowed)

    def cells(self) -> list[object]:
        figures = (self.claim, self.error, self.coverage)
        shares = [None if value is None else 100 * value for value in figures]
        return [self.verdict, *shares, "yes" if self.honest else "NO"]


HEADER = ("Z", "claimed %", "PSF %", "band holds %", "promise kept")


def _true_phases(truth: Truth, cycle: Array) -> Array:
    """Of a learned cycle's evenly spaced states, with one constant offset fitted."""
    even = np.linspace(0, math.tau, len(cycle), endpoint=False)
    table, states = truth.states(MATCHED_PHASES) / truth.scale, cycle / truth.scale
    near = MATCHED_PHASES[nearest(states, table)[0]]
    near += np.sum(truth.sensitivity(near) * (cycle - truth.states(near)), axis=1)
    rough = mean_angle(near - even)
    return np.asarray(even + rough + np.median(wrap(near - even - rough)))


def judge(truth: Truth) -> Outcome:
    """Train as far as Z and its band, which the autoencoder only stores."""
    from trainer.device import find_device, one_thread, seeded
    from trainer.state.dynamics import learn_dynamics

    recording = truth.recording()
    rhythm = find_rhythm(recording)
    try:
        rhythm.require_trainable()
    except PhasesyncError:
        return Outcome("refused")
    with seeded(0), one_thread():
        dynamics = learn_dynamics(recording, rhythm, 1, 0, find_device("cpu"), silent)
    if isinstance(dynamics, Obstacle):
        return Outcome(dynamics.cause.name.lower())
    chart, orbit, uncertainty = dynamics.fit.samples.chart, dynamics.orbit, dynamics.uncertainty
    sensitivity = chart.raw_gradients(orbit.sensitivity, orbit.states)
    phases = _true_phases(truth, chart.raw(orbit.states))
    verdict = "fixed" if uncertainty.fixes_sensitivity else "not fixed"
    return Outcome(
        verdict, uncertainty.width, *compare(truth, phases, sensitivity, uncertainty.band)
    )


def _judge_named(name: str) -> Outcome:
    outcome = judge(CASES[name])
    print(f"{name}: {outcome}", file=sys.stderr, flush=True)
    return outcome


def run(quick: bool) -> list[Table]:
    require("torch", "train", "The honesty benchmark")
    names = QUICK if quick else list(CASES)
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 4), get_context("spawn")) as pool:
        outcomes = list(pool.map(_judge_named, names))
    rows = [[name, *outcome.cells()] for name, outcome in zip(names, outcomes, strict=True)]
    fixed = [outcome for outcome in outcomes if outcome.verdict == "fixed"]
    note = f"The promise was kept in {sum(each.honest for each in outcomes)} of {len(rows)} cases."
    if covered := [outcome.coverage or 0 for outcome in fixed]:
        note += (
            f" In the {len(fixed)} where Z is fixed, the band holds {np.mean(covered):.0%} of the "
            f"truth on average, and {min(covered):.0%} at the least."
        )
    return [Table("Claimed and true error of Z", ["case", *HEADER], rows, note)]
