"""The uncertainty that each kind of model claims, beside its real error on new data."""

from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.signal import lfilter

from controller.arrays import Array, rms
from controller.model.runtime import Model
from phasesync.bench.band import BandSignal, band_signal, recorded_rhythms
from phasesync.bench.cases import trained
from phasesync.bench.harness import ResultTable, Row, results, start
from plant_sim.cycle import find_cycle
from plant_sim.generate import Protocol, SimulatedData, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.system import System
from trainer.phases import PhaseTable, phase_table
from trainer.readers.options import ReadOptions
from trainer.readers.read import recording_from_arrays
from trainer.rhythm.passband import Passband

NEURON, RELAXING = PAPER_SYSTEMS["hodgkin-huxley"], PAPER_SYSTEMS["fitzhugh-nagumo"]
BINS = 4
LINEAR = 1e-3  # σ: this near the cycle, the true phase needs no integration
RATE = 1000.0  # Hz, of the simulated alpha


def _row(case: str, claimed: Array, errors: Array) -> Row:
    known = np.flatnonzero(np.isfinite(claimed + errors))
    bins = np.array_split(known[np.argsort(claimed[known])], BINS)
    return [case, *(rms(each[rows]) for rows in [known, *bins] for each in (claimed, errors))]


def _tracked(model: Model, x: Array, dt: float) -> PhaseTable:
    recording = recording_from_arrays(x, ReadOptions(dt=dt), model.manifest.channels)
    return phase_table(model, recording)


def _new_data(system: System, protocol: Protocol) -> tuple[SimulatedData, Array]:
    """With the true phase of each sample."""
    data, cycle = generate(system, replace(protocol, seed=1)), find_cycle(system)
    states = np.concatenate(data.states)
    phases, distances = cycle.nearby_phase(states)
    phases[distances > LINEAR] = cycle.phase(states[distances > LINEAR])
    return data, phases


def _scored(case: str, model: Model, data: SimulatedData, truth: Array, noise: float = 0) -> Row:
    """`noise` is added, in σ. The origin of the phase is arbitrary, and so is fitted."""
    random, scale = np.random.default_rng(0), np.array(model.manifest.scale)
    table = _tracked(model, data.x + noise * scale * random.normal(size=data.x.shape), data.dt)
    offsets = np.exp(1j * (table.phase - truth))
    origin = np.nansum(offsets * table.uncertainty**-2)
    return _row(case, table.uncertainty, np.angle(offsets * origin.conj()))


def _clean_state() -> list[Row]:
    model = trained(generate(NEURON, Protocol(300)))
    uncalibrated = Model(replace(model.manifest, calibration=None), model.graphs)
    new = _new_data(NEURON, Protocol(100, samples_per_period=64))
    return [
        _scored("whole state, clean", model, *new),
        _scored("the same, from its quality figures", uncalibrated, *new),
        *(
            _scored(f"the same, in {each:.0%} of new noise", model, *new, each)
            for each in (0.01, 0.05)
        ),
    ]


def _noisy_state() -> list[Row]:
    protocol = Protocol(200, samples_per_period=100, noise=0.02, dynamic_noise=0.05)
    new = _new_data(RELAXING, replace(protocol, trajectories=40))
    return [_scored("whole state, noisy", trained(generate(RELAXING, protocol)), *new)]


def _window() -> list[Row]:
    protocol = Protocol(1, 150, dt=0.1, spread=0, noise={"V": 1}, dynamic_noise=0.05, observe=["V"])
    model, protocol = trained(generate(NEURON, protocol)), replace(protocol, periods=100)
    new, other = (_new_data(each, protocol) for each in (NEURON, NEURON.with_parameters({"I": 22})))
    return [
        _scored("window", model, *new),
        _scored("the same, in 30% of new noise", model, *new, 0.3),
        _scored("the same, at another bias", model, *other),
    ]


def _alpha(seconds: float) -> Array:
    """A resonance at 10 Hz that noise drives, on a background that falls with the frequency."""
    drives = np.random.default_rng(0).normal(size=(3, round(seconds * RATE)))
    rhythm = lfilter([1], [1, -np.exp((2j * np.pi * 10 - 3) / RATE)], drives[0]).real
    background = lfilter([1], [1, -0.99], drives[1])
    return rhythm / rhythm.std() + background / background.std() + 0.1 * drives[2]


def _band(name: str, case: BandSignal) -> Row:
    passband = Passband.of(case.band, 1 / case.rate)
    table = _tracked(case.model, case.x[:, None], 1 / case.rate)
    scored = slice(case.split, -2 * passband.ringing)
    errors = np.angle(np.exp(1j * table.phase) * passband.analytic(case.x).conj())
    return _row(f"band, {name}", table.uncertainty[scored], errors[scored])


def _bands() -> list[Row]:
    alpha = _band("simulated alpha", BandSignal(_alpha(120), RATE, (8.0, 13.0)))
    return [alpha, *(_band(name, band_signal(name)) for name in recorded_rhythms())]


def run(quick: bool) -> list[ResultTable]:
    kinds = [_clean_state, _bands] if quick else [_clean_state, _noisy_state, _window, _bands]
    quarters = [name for k in range(BINS) for name in (f"claimed {k + 1}", f"real {k + 1}")]
    return [
        ResultTable(
            "The claimed and the real error of the phase, in radians rms",
            ["model", "claimed", "real", *quarters],
            [*chain(*results(map(start, kinds)))],
        )
    ]
