"""Pulses at a phase of recorded theta, played as a plant, and blanking of their artefacts."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from controller.arrays import Array
from controller.client.local import Controller
from phasesync.api import Model, train
from phasesync.bench.band import bias, scatter
from phasesync.bench.recordings import BRAIN_RHYTHMS, SKIPPED, TRAINING_SHARE, recorded
from phasesync.bench.table import Table

RATE, BAND = BRAIN_RHYTHMS["theta.npy"]
PULSES = {"amplitude": 1.0, "width": 0.0016, "refractory": 0.2}
TARGETS = {"peak": 0.0, "trough": math.pi, 1.5: 1.5}
RUN_IN = RATE  # samples before the held-out part, in which the window fills
DECAY = np.exp(-np.arange(1, 13) / 4)  # an artefact that lasts 10 ms


class Run(NamedTuple):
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
) -> Run:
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
    return Run(np.array(onsets, int), u, phases[:-block])


def _scores(run: Run, truth: Array, target: float) -> list[float]:
    onsets = run.onsets[(run.onsets >= RUN_IN) & (run.onsets < len(truth))]
    errors = truth[onsets] - target
    return [bias(errors), scatter(errors), len(onsets) * RATE / (len(truth) - RUN_IN)]


def _aim_rows(model: Model, x: Array, truth: Array, quick: bool) -> list[list[Any]]:
    plants: dict[str, tuple[tuple[int, ...], dict[str, Any]]] = {
        "single samples": ((), {}),
        "blocks of 4 ms, plans of 20 ms": ((5, 25), {}),
        "single samples, skip_lulls = false": ((), {"skip_lulls": False}),
    }
    rows = []
    for name, (blocks, own) in list(plants.items())[: 1 if quick else None]:
        for at, target in TARGETS.items():
            run = play(model, x, {"at": at} | own, *blocks)
            net = run.stimulus[: run.onsets[-1]].sum() / RATE
            least = np.diff(run.onsets).min() / RATE
            rows.append([name, str(at), *_scores(run, truth, target), least, net])
    return rows


def _blanking_rows(model: Model, x: Array, truth: Array, quick: bool) -> list[list[Any]]:
    cases = [(50, 0), (50, 0.012), (15, 0), (0, 0), (50, 0.04)][: 2 if quick else None]
    rows = []
    for size, blanking in sorted(cases):
        run = play(model, x, {"blanking": blanking}, artefact=size * x.std())
        errors = (run.phases - truth)[RUN_IN:]
        read = np.isfinite(errors)
        scores = _scores(run, truth, 0.0)
        rows.append([size, 1000 * blanking, *scores, scatter(errors[read]), 1 - read.mean()])
    return rows


def run(quick: bool) -> list[Table]:
    titles = "Pulses on recorded theta, in degrees", "Pulses at the peak that leave an artefact"
    scores = ["bias", "scatter", "pulses a second"]
    aims = ["plant", "at", *scores, "least interval, s", "net charge"]
    blanks = ["artefact, σ", "blanking, ms", *scores, "scatter of all phases", "share at fault"]
    if not (path := recorded("theta.npy")):
        return [Table(titles[0], aims, [], SKIPPED)]
    x = np.load(path).ravel().astype(float)
    truth = np.angle(signal.hilbert(signal.filtfilt(*signal.butter(2, BAND, "band", fs=RATE), x)))
    split = round(TRAINING_SHARE * len(x))
    model = train(x[:split], band=BAND, rate=RATE, progress=False)
    held_out = model, x[split - RUN_IN :], truth[split - RUN_IN :], quick
    return [
        Table(
            titles[0], aims, _aim_rows(*held_out), "Trained on the first 60%, scored on the rest."
        ),
        Table(
            titles[1], blanks, _blanking_rows(*held_out), "The truth is the clean signal's phase."
        ),
    ]
