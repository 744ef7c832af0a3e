"""A band's causal phase beside the endpoint-corrected Hilbert transform, on brain rhythms."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import signal, stats

from controller.arrays import Array, wrap
from controller.errors import require
from phasesync.bench.harness import (
    SKIPPED,
    TRAINING_SHARE,
    ResultTable,
    Row,
    results,
    shared,
    some,
    start,
)
from plant_sim.synthetic import bursts
from trainer.causal.layout import trajectory_readings
from trainer.recording import Recording
from trainer.train import Training, train

LAST_PERIODS = 2  # are not scored, since the truth is unsure there
# Each signal's rate and band, in Hz, and for a simulated one the frequency, size and harmonic.
RHYTHMS: dict[str, tuple[float, tuple[float, float], Any]] = {
    "theta.npy": (1250, (4, 10), None),
    "beta.npy": (1000, (13, 30), None),
    "simulated alpha, 160 Hz": (160, (8, 13), (10, 1.2, 0)),
    "simulated mu, 250 Hz": (250, (8, 14), (11, 2, 0.35)),
    "simulated tremor, 1 kHz": (1000, (3, 8), (5, 4, 0.3)),
}
# Of a signal x with its times t and its standard deviation.
DISTURBANCES: dict[str, Callable[[Array, Array, float], Array]] = {
    "a fifth of the gain": lambda x, t, size: x / 5,
    "an offset of 1000": lambda x, t, size: x + 1000 * size,
    "a drift of 1 a second": lambda x, t, size: x + size * t,
    "a wave of 20 at 0.1 Hz": lambda x, t, size: x + 20 * size * np.sin(math.tau * 0.1 * t),
    "hum of 2 at 50 Hz": lambda x, t, size: x + 2 * size * np.sin(math.tau * 50 * t),
}


class BandSignal:
    """A signal, a model of its first part, and its phase by hindsight."""

    def __init__(self, x: Array, rate: float, band: tuple[float, float]) -> None:
        self.x, self.rate, self.band, self.split = x, rate, band, round(TRAINING_SHARE * len(x))
        known = Recording([x[: self.split, None]], 1 / rate, ["x"], time_unit="s")
        self.model = train(known, Training(band=band))
        sections = signal.butter(2, band, "band", fs=rate, output="sos")
        self.truth = np.angle(signal.hilbert(signal.sosfiltfilt(sections, x)))

    def scored(self, values: Array) -> Array:
        return values[self.split : -round(LAST_PERIODS * self.rate / np.mean(self.band))]

    def scatter_of(self, phases: Array) -> float:
        return scatter(self.scored(phases - self.truth))


def recorded_rhythms() -> list[str]:
    return [name for name in RHYTHMS if shared(f"recordings/{name}")]


@cache
def band_signal(name: str) -> BandSignal:
    rate, band, shape = RHYTHMS[name]
    path = shared(f"recordings/{name}")
    x = np.load(path).astype(float) if path else bursts(120, rate, *shape)
    return BandSignal(x, rate, band)


def scatter(errors: Array) -> float:
    return math.degrees(stats.circstd(errors))


def bias(errors: Array) -> float:
    return math.degrees(wrap(stats.circmean(errors)))


def _rows(name: str) -> tuple[Row, Row]:
    """Beside ecHT, and under the disturbances."""
    from phasesync.bench import hilbert_peers as peers

    case = band_signal(name)
    model, x, t = case.model, case.x[:, None], np.arange(len(case.x))[:, None] / case.rate
    settings = peers.endpoint_corrected_settings(model.period * case.rate, peers.WINDOWS[:-1])
    peer = min(case.scatter_of(estimator(case.x)) for estimator in settings)
    phases, *_, uncertainties = trajectory_readings(model, x)
    errors, uncertainties = case.scored(phases - case.truth), case.scored(uncertainties)
    own, surer = scatter(errors), scatter(errors[uncertainties <= np.median(uncertainties)])
    disturbed = (
        trajectory_readings(model, each(x, t, x.std()))[0] for each in DISTURBANCES.values()
    )
    row = [name, own, peer, own / peer, surer, surer / peer, bias(errors)]
    return row, [name, *map(case.scatter_of, disturbed)]


def run(quick: bool) -> list[ResultTable]:
    require("meegkit", "bench", "The band benchmark")
    names = [*recorded_rhythms(), *some((name for name in RHYTHMS if RHYTHMS[name][2]), quick)]
    rows, disturbed = zip(*results(start(_rows, name) for name in names), strict=True)
    return [
        ResultTable(
            "Circular deviation of a band's phase on the last 40% of a signal, in degrees",
            ["signal", "ours", "ecHT", "ours / ecHT", "surer half", "surer half / ecHT", "bias"],
            rows,
            "" if recorded_rhythms() else SKIPPED,
        ),
        ResultTable(
            "The same, under a disturbance that training never saw",
            ["signal", *DISTURBANCES],
            disturbed,
        ),
    ]
