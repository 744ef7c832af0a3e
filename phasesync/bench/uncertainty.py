"""The uncertainty that each kind of model claims, beside its real error on new data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from controller.arrays import Array, rms
from controller.model.runtime import Model
from phasesync.bench.recordings import BRAIN_RHYTHMS, TRAINING_SHARE, recorded
from phasesync.bench.table import Table
from plant_sim.cycle import find_cycle
from plant_sim.generate import Dataset, Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.system import System
from trainer.phases import PhaseTable, phase_table
from trainer.readers.options import ReadOptions
from trainer.readers.read import recording_from_arrays
from trainer.recording import Recording
from trainer.rhythm.passband import Passband
from trainer.train import Training, train

NEURON, RELAXING = PAPER_SYSTEMS["hodgkin-huxley"], PAPER_SYSTEMS["fitzhugh-nagumo"]
BINS = 4
LINEAR = 1e-3  # σ: this near the cycle, the true phase needs no integration
RATE = 1000.0  # Hz, of the simulated alpha
Rows = Iterator[list[Any]]


def _row(case: str, claimed: Array, errors: Array) -> list[Any]:
    known = np.flatnonzero(np.isfinite(claimed + errors))
    bins = np.array_split(known[np.argsort(claimed[known])], BINS)
    return [case, *(rms(each[rows]) for rows in [known, *bins] for each in (claimed, errors))]


def _tracked(model: Model, x: Array, dt: float) -> PhaseTable:
    recording = recording_from_arrays(x, ReadOptions(dt=dt), model.manifest.channels)
    return phase_table(model, recording)


def _fresh(system: System, protocol: Protocol) -> Model:
    data = generate(system, protocol)
    return train(Recording(list(data.x), data.dt, data.channels), Training())


def _new_data(system: System, protocol: Protocol) -> tuple[Dataset, Array]:
    """With the true phase of each sample."""
    data, cycle = generate(system, replace(protocol, seed=1)), find_cycle(system)
    states = np.concatenate(data.states)
    phases, distances = cycle.nearby_phase(states)
    phases[distances > LINEAR] = cycle.phase(states[distances > LINEAR])
    return data, phases


def _scored(case: str, model: Model, data: Dataset, truth: Array, noise: float = 0) -> list[Any]:
    """`noise` is added, in σ. The origin of the phase is arbitrary, and so is fitted."""
    random, scale = np.random.default_rng(0), np.array(model.manifest.scale)
    table = _tracked(model, data.x + noise * scale * random.normal(size=data.x.shape), data.dt)
    offsets = np.exp(1j * (table.phase - truth))
    origin = np.nansum(offsets * table.uncertainty**-2)
    return _row(case, table.uncertainty, np.angle(offsets * origin.conj()))


def _clean_state() -> Rows:
    model = _fresh(NEURON, Protocol(300))
    new = _new_data(NEURON, Protocol(100, samples_per_period=64))
    yield _scored("whole state, clean", model, *new)
    uncalibrated = Model(replace(model.manifest, calibration=None), model.graphs)
    yield _scored("the same, from its quality figures", uncalibrated, *new)
    for noise in (0.01, 0.05):
        yield _scored(f"the same, in {noise:.0%} of new noise", model, *new, noise)


def _noisy_state() -> Rows:
    protocol = Protocol(200, samples_per_period=100, noise=0.02, dynamic_noise=0.05)
    new = _new_data(RELAXING, replace(protocol, trajectories=40))
    yield _scored("whole state, noisy", _fresh(RELAXING, protocol), *new)


def _window() -> Rows:
    protocol = Protocol(1, 150, dt=0.1, spread=0, noise={"V": 1}, dynamic_noise=0.05, observe=["V"])
    model, protocol = _fresh(NEURON, protocol), replace(protocol, periods=100)
    new = _new_data(NEURON, protocol)
    yield _scored("window", model, *new)
    yield _scored("the same, in 30% of new noise", model, *new, 0.3)
    yield _scored(
        "the same, at another bias", model, *_new_data(NEURON.with_parameters({"I": 22}), protocol)
    )


def _alpha(seconds: float) -> Array:
    """A resonance at 10 Hz that noise drives, on a background that falls with the frequency."""
    drives = np.random.default_rng(0).normal(size=(3, round(seconds * RATE)))
    rhythm = lfilter([1], [1, -np.exp((2j * np.pi * 10 - 3) / RATE)], drives[0]).real
    background = lfilter([1], [1, -0.99], drives[1])
    return rhythm / rhythm.std() + background / background.std() + 0.1 * drives[2]


def _band(name: str, x: Array, rate: float, band: tuple[float, float]) -> list[Any]:
    split, passband = round(TRAINING_SHARE * len(x)), Passband.of(band, 1 / rate)
    model = train(Recording([x[:split, None]], 1 / rate, ["x"]), Training(band=band))
    table, scored = _tracked(model, x[:, None], 1 / rate), slice(split, -2 * passband.ringing)
    errors = np.angle(np.exp(1j * table.phase) * passband.analytic(x).conj())
    return _row(f"band, {name}", table.uncertainty[scored], errors[scored])


def _bands() -> Rows:
    yield _band("simulated alpha", _alpha(120), RATE, (8.0, 13.0))
    for name, (rate, band) in BRAIN_RHYTHMS.items():
        if path := recorded(name):
            yield _band(name, np.load(path).astype(float), rate, band)


def run(quick: bool) -> list[Table]:
    kinds = [_clean_state, _bands] if quick else [_clean_state, _noisy_state, _window, _bands]
    quarters = [name for k in range(BINS) for name in (f"claimed {k + 1}", f"real {k + 1}")]
    return [
        Table(
            "The claimed and the real error of the phase, in radians rms",
            ["model", "claimed", "real", *quarters],
            [row for kind in kinds for row in kind()],
            "First over all new samples, then in quarters, from the surest to the least sure.",
        )
    ]
