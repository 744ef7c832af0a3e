"""Neurons that are probed, and then synchronized, through their noisy voltage alone."""

import math
from dataclasses import replace
from itertools import chain, product

import numpy as np

from controller.arrays import rms
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from phasesync.bench.cases import recording_of, trained
from phasesync.bench.harness import ResultTable, Row, results, some, start
from plant_sim.cycle import Cycle
from plant_sim.experiments import GAIN, TRIALS, neuron, neuron_dish, neuron_pair, stimulated
from plant_sim.generate import SimulatedData
from plant_sim.loop import PLANT, ClosedLoop, controller_of
from plant_sim.rig import Drift
from trainer.causal.assembly import BAND_PHASES
from trainer.causal.window.response import fit_response
from trainer.fourier import FourierSeries
from trainer.rhythm.finding import find_rhythm
from trainer.train import Training, train

# Times are in ms, and currents in µA/cm².
LIMIT, SETTLED, DURATION = 5.0, 200, 500
SCORED_EVERY = 50  # ticks of a long run
# The bias, the probe's rms, and the channel noise in σ a period.
PROBES = (30, 1.5, 0), (30, 1, 0), (30, 2, 0), (12, 1.5, 0), (60, 1.5, 0), (30, 2, 0.03)
DRIFT_START, RAMP, AFTER = 100, 1000, 1000
# The bias at which each is probed, the probe's rms, its own current, and where the bias drifts to.
DRIFTING = {
    "hodgkin-huxley": (20, 1.5, 1.0, (45, 11, 20)),
    "wang-buzsaki": (1, 0.4, 0.2, (1.55, 0.68, 1)),
}
NOISY_BIAS, OWN_CURRENT, NOISY_DURATION = 20, 6.0, 8000
# The cells' own current, and the probe's limit and cycles.
NOISY_PROBES = {
    "quiet, --limit 5": (0.0, LIMIT, None),
    "noisy, --limit 5": (OWN_CURRENT, LIMIT, None),
    "noisy, --limit inf --cycles 50": (OWN_CURRENT, math.inf, 50),
}


def _response_errors(cycle: Cycle, data: SimulatedData, trials: slice) -> list[float]:
    """The true error, the error that the fit claims, and the share of the truth in its band."""
    recording = recording_of(data, trials)
    fit = fit_response(recording, find_rhythm(recording))
    lead = cycle.nearby_phase(data.states[trials][0])[0] - fit.phases[0]
    truth = cycle.sensitivity(BAND_PHASES + np.angle(np.nanmean(np.exp(1j * lead))))[:, :1]
    misses = np.abs(FourierSeries(fit.coefficients).at(BAND_PHASES) - truth)
    return [rms(misses) / rms(truth), fit.errors[0], np.mean(misses <= fit.band)]


def _response_row(bias: float, current: float, channel_noise: float, repeats: int) -> Row:
    cycle = neuron(bias)
    data = stimulated(cycle, current, repeats * TRIALS, channel_noise)
    sets = [slice(k * TRIALS, (k + 1) * TRIALS) for k in range(repeats)]
    errors, claims, inside = np.transpose([_response_errors(cycle, data, each) for each in sets])
    row = [bias, current, channel_noise, errors.mean(), errors.max(), claims.mean(), inside.mean()]
    if channel_noise:  # it would move the true phases, whatever the controller did
        return [*row, None, None]
    controller = controller_of(train(recording_of(data, sets[0]), Training()), gain=GAIN)
    history = ClosedLoop(neuron_pair(cycle), controller).run(DURATION)
    gap = rms(history.since(SETTLED).gaps(cycle))
    return [*row, gap, history.since(2 * cycle.period).faulty.mean()]


def response(quick: bool) -> list[ResultTable]:
    repeats = 1 if quick else 3
    title = "Response to current, and synchrony, from a Hodgkin-Huxley neuron's voltage alone"
    header = ["I", "probe rms", "channel noise", "Z error", "worst", "claimed", "band coverage"]
    rows = results(start(_response_row, *each, repeats) for each in some(PROBES, quick))
    return [ResultTable(title, [*header, "gap, rad rms", "faulty ticks"], rows)]


def _drifting_pair(model: Model, name: str, target: float, block: int) -> list[float]:
    """The tracked rate at the end, the share of ticks with a fault, and the gap after the drift."""
    bias, _, own_current, _ = DRIFTING[name]
    change = Drift({"I": [target]}, DRIFT_START, DRIFT_START + RAMP)
    controller = controller_of(model, gain=GAIN, limit=LIMIT)
    loop = ClosedLoop(neuron_pair(neuron(bias, name), change), controller, block, own_current)
    history = loop.run(change.end + AFTER)
    rate = np.array(controller.frequencies(PLANT), float).mean() * model.period
    gaps = history.since(change.end).gaps(neuron(target, name), SCORED_EVERY)
    return [rate, history.since(change.start).faulty.mean(), rms(gaps)]


def _drift_rows(name: str, quick: bool) -> list[Row]:
    bias, current, _, targets = DRIFTING[name]
    model, rows = trained(stimulated(neuron(bias, name), current)), []
    untracked = Model(replace(model.manifest, rate_range=None), model.graphs)
    for target, block in product(some(targets, quick), (1, 20)):
        rate = neuron(target, name).omega / neuron(bias, name).omega
        figures = _drifting_pair(model, name, target, block)
        without = _drifting_pair(untracked, name, target, block)[-1] if block > 1 else None
        rows.append([name, f"{bias:g} to {target:g}", block, rate, *figures, without])
    return rows


def drift(quick: bool) -> list[ResultTable]:
    title = "Synchrony from voltage alone, while the bias drifts"
    header = ["neuron", "I", "block", "true rate", "tracked", "unserved ticks", "gap, rad rms"]
    parts = results(start(_drift_rows, name, quick) for name in some(DRIFTING, quick))
    return [ResultTable(title, [*header, "gap, not tracked"], [*chain(*parts)])]


def _noisy_row(name: str, duration: float) -> Row:
    own_current, limit, cycles = NOISY_PROBES[name]
    cycle = neuron(NOISY_BIAS)
    probe = Probe(Settings(limit=limit), Stimulation(cycles=cycles, seed=0))
    data = neuron_dish(cycle, probe, own_current).record_probe()
    model, gap = trained(data), None
    if model.manifest.sure_inputs:
        controller = controller_of(model, gain=GAIN, limit=LIMIT)
        history = neuron_dish(cycle, controller, OWN_CURRENT, count=2, seed=1).run(duration)
        gap = rms(history.since(SETTLED).gaps(cycle, SCORED_EVERY))
    errors = [model.manifest.quality[key][0] for key in ("response_error", "gain_error")]
    in_all = round(data.x.size * data.dt / cycle.period)
    return [name, in_all, np.abs(data.u[:, -1]).max(), probe.error, *errors, gap]


def noisy_cells(quick: bool) -> list[ResultTable]:
    duration = NOISY_DURATION / (4 if quick else 1)
    title = "Noisy Hodgkin-Huxley neurons, probed and then synchronized from their voltage"
    header = ["probe", "cycles", "amplitude", "Z error, probe", "Z error, train", "gain error"]
    rows = results(start(_noisy_row, name, duration) for name in some(NOISY_PROBES, quick, 2))
    rows = [[*row, row[-1] and rows[0][-1] and row[-1] / rows[0][-1]] for row in rows]
    return [ResultTable(title, [*header, "gap, rad rms", "over the quiet model's"], rows)]
