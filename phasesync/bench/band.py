"""A band's causal phase beside the endpoint-corrected Hilbert transform, on brain rhythms."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal, stats

from controller.arrays import Array, wrap
from controller.errors import require
from controller.model.runtime import Model
from phasesync.bench.recordings import BRAIN_RHYTHMS, TRAINING_SHARE, WHERE, recorded
from phasesync.bench.table import Table
from plant_sim.synthetic import bursts
from trainer.causal.layout import trajectory_readings
from trainer.recording import Recording
from trainer.train import Training, train

LAST_PERIODS = 2  # are not scored, since the truth is unsure there


@dataclass(frozen=True)
class Case:
    name: str
    x: Array
    rate: float
    band: tuple[float, float]

    @property
    def split(self) -> int:
        return round(TRAINING_SHARE * len(self.x))

    def trained(self) -> Model:
        known = Recording([self.x[: self.split, None]], 1 / self.rate, ["x"], time_unit="s")
        return train(known, Training(band=self.band))

    def truth(self) -> Array:
        sections = signal.butter(2, self.band, "band", fs=self.rate, output="sos")
        return np.angle(signal.hilbert(signal.sosfiltfilt(sections, self.x)))

    def scored(self, values: Array) -> Array:
        return values[self.split : -round(LAST_PERIODS * self.rate / np.mean(self.band))]


def _cases(quick: bool) -> Iterator[Case]:
    for name, (rate, band) in BRAIN_RHYTHMS.items():
        if path := recorded(name):
            yield Case(name, np.load(path), rate, band)
    yield Case("simulated alpha, 160 Hz", bursts(120, 160, 10, 1.2, 0), 160, (8, 13))
    if not quick:
        yield Case("simulated mu, 250 Hz", bursts(120, 250, 11, 2, 0.35), 250, (8, 14))
        yield Case("simulated tremor, 1 kHz", bursts(120, 1000, 5, 4, 0.3), 1000, (3, 8))


def scatter(errors: Array) -> float:
    return math.degrees(stats.circstd(errors))


def bias(errors: Array) -> float:
    return math.degrees(wrap(stats.circmean(errors)))


def _against_echt(case: Case, model: Model) -> list[Any]:
    from phasesync.bench import hilbert_peers as peers

    truth, period = case.truth(), model.period * case.rate
    grid = itertools.product(peers.BANDWIDTHS, peers.ORDERS, peers.WINDOWS[:-1])
    estimates = (peers.endpoint_corrected(period, *each)(case.x) for each in grid)
    peer = min(scatter(case.scored(phases - truth)) for phases in estimates)
    phases, *_, uncertainties = trajectory_readings(model, case.x[:, None])
    errors, uncertainties = case.scored(phases - truth), case.scored(uncertainties)
    own, surer = scatter(errors), scatter(errors[uncertainties <= np.median(uncertainties)])
    return [case.name, own, peer, own / peer, surer, surer / peer, bias(errors)]


def _disturbances(case: Case) -> dict[str, Array]:
    x, t, size = case.x, np.arange(len(case.x)) / case.rate, case.x.std()
    return {
        "a fifth of the gain": x / 5,
        "an offset of 1000": x + 1000 * size,
        "a drift of 1 a second": x + size * t,
        "a wave of 20 at 0.1 Hz": x + 20 * size * np.sin(math.tau * 0.1 * t),
        "hum of 2 at 50 Hz": x + 2 * size * np.sin(math.tau * 50 * t),
    }


def _disturbed(case: Case, model: Model) -> list[Any]:
    readings = (trajectory_readings(model, x[:, None]) for x in _disturbances(case).values())
    return [case.name, *(scatter(case.scored(own[0] - case.truth())) for own in readings)]


def run(quick: bool) -> list[Table]:
    require("meegkit", "bench", "The band benchmark")
    trained = [(case, case.trained()) for case in _cases(quick)]
    missing = f" Set {WHERE}, for the real ones."
    return [
        Table(
            "Circular deviation of a band's phase on the last 40% of a signal, in degrees",
            ["signal", "ours", "ecHT", "ours / ecHT", "surer half", "surer half / ecHT", "bias"],
            [_against_echt(*each) for each in trained],
            "ecHT has the best of 72 settings, chosen on the scored part."
            + missing * (trained[0][0].name not in BRAIN_RHYTHMS),
        ),
        Table(
            "The same, under a disturbance that training never saw",
            ["signal", *_disturbances(trained[0][0])],
            [_disturbed(*each) for each in trained[:2]],
            "Sizes are in standard deviations of the signal.",
        ),
    ]
