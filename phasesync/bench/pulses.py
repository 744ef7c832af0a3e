"""Pulses at a phase of recorded theta, played as a plant, and blanking of their artefacts."""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array
from controller.client.local import Controller
from phasesync.api import Model
from phasesync.bench.band import RHYTHMS, band_signal, bias, scatter
from phasesync.bench.harness import SKIPPED, ResultTable, Row, results, shared, some, start

THETA = "theta.npy"
RATE, BAND, _ = RHYTHMS[THETA]
PULSES = {"amplitude": 1.0, "width": 0.0016, "refractory": 0.2}
TARGETS = {"peak": 0.0, "trough": math.pi, 1.5: 1.5}
# Each plant's block and horizon, and its keys of `pulses`.
PLANTS: dict[str, tuple[int, int, dict[str, Any]]] = {
    "single samples": (1, 0, {}),
    "blocks of 4 ms, plans of 20 ms": (5, 25, {}),
    "single samples, skip_lulls = false": (1, 0, {"skip_lulls": False}),
}
ARTEFACTS = (50, 0), (50, 0.012), (15, 0), (0, 0), (50, 0.04)  # in σ, with the seconds blanked
RUN_IN = RATE  # samples before the held-out part, in which the window fills
DECAY = np.exp(-np.arange(1, 13) / 4)  # an artefact that lasts 10 ms


class PulsedRun(NamedTuple):
    onsets: Array
    stimulus: Array
    phases: Array  # as read, and NaN at a fault


def play(
    model: Model,
    x: Array,
    pulses: dict[str, Any],
    block: int = 1,
    horizon: int = 0,
    artefact: float = 0.0,
) -> PulsedRun:
    """Each pulse adds `artefact` times DECAY to the samples that follow it."""
    controller = Controller(
        model, model.channels, 1 / RATE, block=block, horizon=horizon, pulses=PULSES | pulses
    )
    onsets = []
    x, u = np.pad(x, (0, block + len(DECAY))), np.zeros(len(x) + block)
    phases = np.full(len(u), math.nan)
    for k in range(block - 1, len(u) - block, block):
        controller.step(k / RATE, x[k + 1 - block : k + 1, None, None])
        u[k : k + block] = controller.plan(k / RATE, block).ravel()
        phases[k] = controller.phase[0]
        for onset in (j for j in range(k, k + block) if u[j] > 0 >= u[j - 1]):
            onsets.append(onset)
            x[onset + 1 : onset + 1 + len(DECAY)] += artefact * DECAY
    return PulsedRun(np.array(onsets, int), u, phases[:-block])


def _held_out(
    pulses: dict[str, Any], block: int = 1, horizon: int = 0, artefact: float = 0.0
) -> tuple[PulsedRun, Array, list[float]]:
    """The run, its true phases, and the bias, scatter and rate of its pulses."""
    theta = band_signal(THETA)
    x, truth = theta.x[theta.split - RUN_IN :], theta.truth[theta.split - RUN_IN :]
    run = play(Model(theta.model), x, pulses, block, horizon, artefact * x.std())
    onsets = run.onsets[(run.onsets >= RUN_IN) & (run.onsets < len(x))]
    errors = truth[onsets] - TARGETS[pulses.get("at", "peak")]
    return run, truth, [bias(errors), scatter(errors), len(onsets) * RATE / (len(x) - RUN_IN)]


def _aim_row(plant: str, at: str | float) -> Row:
    block, horizon, keys = PLANTS[plant]
    run, _, scores = _held_out({"at": at} | keys, block, horizon)
    net = run.stimulus[: run.onsets[-1]].sum() / RATE
    return [plant, str(at), *scores, np.diff(run.onsets).min() / RATE, net]


def _blanking_row(size: float, blanking: float) -> Row:
    run, truth, scores = _held_out({"blanking": blanking}, artefact=size)
    errors = (run.phases - truth)[RUN_IN:]
    read = np.isfinite(errors)
    return [size, 1000 * blanking, *scores, scatter(errors[read]), 1 - read.mean()]


def run(quick: bool) -> list[ResultTable]:
    titles = "Pulses on recorded theta, in degrees", "Pulses at the peak that leave an artefact"
    scores = ["bias", "scatter", "pulses a second"]
    aims = ["plant", "at", *scores, "least interval, s", "net charge"]
    blanks = ["artefact, σ", "blanking, ms", *scores, "scatter of all phases", "share at fault"]
    if not shared(f"recordings/{THETA}"):
        return [ResultTable(titles[0], aims, [], SKIPPED)]
    aimed = [start(_aim_row, *each) for each in product(some(PLANTS, quick), TARGETS)]
    blanked = [start(_blanking_row, *each) for each in sorted(some(ARTEFACTS, quick, 2))]
    return [
        ResultTable(titles[0], aims, results(aimed)),
        ResultTable(titles[1], blanks, results(blanked)),
    ]
