"""A model's phase at every sample of a recording, without PyTorch."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array, wrap
from controller.control.check.checks import LOOKS_A_PERIOD
from controller.control.check.timing import MAX_ADVANCE, RATE_SPAN
from controller.errors import PhasesyncError, option
from controller.model.runtime import Model
from controller.model.uncertainty import error_tables, uncertainties
from trainer.causal.layout import trajectory_readings
from trainer.faults import Fault, find_faults
from trainer.readers.steps.timing import EVEN
from trainer.recording import Recording, Rows

MAX_COARSENING = 2.05  # from samples further apart than this, a window cannot be rebuilt
MAX_REFINEMENT = 500  # a step this much finer is seconds taken for milliseconds
STALLED_PACE = 0.35  # of omega, over two periods: slower than any rhythm that the model knows
ROUNDING = 1e-6  # of a step
ODD_PACE = 1.35  # a window model misreads a rhythm that is faster or slower by this factor


@dataclass(frozen=True)
class PhaseTable:
    """One entry a sample of the file, trial after trial."""

    t: Array
    phase: Array  # radians in [0, 2π), NaN where it is not known
    distance: Array  # from the cycle, in standard deviations; NaN where there is no state
    trial: Array
    uncertainty: Array  # the expected error of the phase, in radians; NaN where there is none
    cycles: float  # the turns made where the phase is known
    empty: dict[str, int]  # how many samples have no phase, for each reason
    warnings: list[str]


@dataclass(frozen=True)
class _Track:
    """What the model read along one trajectory, at its own step."""

    start: float
    stop: float
    slack: float  # a row this little before a reading is that reading's own sample
    phase: Array
    notes: Array  # [3, samples]: the distance, the uncertainty, and the place of the first fault


def _model_step(model: Model, recording: Recording) -> float:
    window = model.manifest.window
    if window is None:
        return recording.dt
    if not 1 / MAX_REFINEMENT < recording.dt / window.dt < MAX_COARSENING:
        raise PhasesyncError(
            f"{recording.name} has a step of {recording.dt:.6g}, but {model.name} reads a window "
            f"of samples {window.dt:.6g} apart, which cannot be made from those.\n"
            f"Give the step in the model's unit of time with {option('dt')}, or train at this rate."
        )
    return window.dt


def _check_units(model: Model, recording: Recording) -> None:
    for name, theirs, ours in zip(
        recording.channels, recording.units, model.manifest.units, strict=False
    ):
        if theirs and ours and theirs.casefold() != ours.casefold():
            raise PhasesyncError(
                f"{recording.name} has {name} in {theirs}, but {model.name} was trained "
                f"in {ours}.\n"
                "Save it in the model's unit, or train on this recording."
            )


def _at_step(trajectory: Array, dt: float, step: float) -> Array:
    if abs(dt - step) * len(trajectory) <= EVEN * step:
        return trajectory
    own = np.arange(len(trajectory))
    places = np.arange(int(own[-1] * dt / step + ROUNDING) + 1) * (step / dt)
    return np.column_stack([np.interp(places, own, channel) for channel in trajectory.T])


def _advances(phase: Array) -> Array:
    return wrap(np.diff(phase))


def _stalled(phase: Array, turn: int) -> Array:
    """Where the phase hardly moves in the period before and the one after, `turn` samples each."""
    lag = math.ceil(turn / LOOKS_A_PERIOD)
    advances = wrap(phase[lag:] - phase[:-lag])  # from sample to sample, noise loses whole turns
    travelled = np.append(0, np.nancumsum(advances))
    counted = np.append(0, np.cumsum(np.isfinite(advances)))
    places = np.arange(len(phase)) - lag // 2
    low, high = np.clip([places - turn, places + turn], 0, len(advances))
    expected = (counted[high] - counted[low]) * math.tau * lag / turn
    slow = travelled[high] - travelled[low] < STALLED_PACE * expected
    return np.asarray(slow & (counted[high] - counted[low] >= turn - lag))


def _far(model: Model, distances: Array) -> Fault:
    far, read = distances > model.manifest.distance_limit, np.isfinite(distances).sum()
    advice = (
        f"{far.sum():,} of {read:,} states are unlike the rhythm that {model.name} was trained "
        f"on. Check that the channels are {', '.join(model.manifest.channels)}, and their units"
        f"{' and the sampling step' if model.manifest.window else ''}."
    )
    return Fault("far from the cycle", far, advice if far.sum() > read / 2 else "")


def _no_rhythm(model: Model, phases: list[Array], step: float) -> Fault:
    """A state at rest, or a flat window, can look like the slow part of a cycle."""
    stalled = np.concatenate([_stalled(each, math.ceil(model.period / step)) for each in phases])
    read = np.isfinite(np.concatenate(phases))
    advice = (
        "The phase stands still, or runs backwards. Check the channels, their order and the "
        "sampling step."
    )
    return Fault("with no rhythm", stalled, advice if stalled[read].sum() > read.sum() / 2 else "")


def _wrong_rate(model: Model, phases: list[Array], step: float) -> Fault:
    """Each trajectory goes by its own pace or, if it is too short to tell, by that of all."""
    advances = [*map(_advances, phases)]
    turned = np.array([np.nansum(each) for each in advances])
    due = np.array([np.isfinite(each).sum() * step * model.omega for each in advances])
    with np.errstate(invalid="ignore"):
        paces = np.where(due > RATE_SPAN, turned / due, turned.sum() / due.sum())
    slowest, fastest = model.manifest.rate_range or (1, 1)
    wrong = (paces < min(slowest, 1 / ODD_PACE)) | (paces > max(fastest, ODD_PACE))
    advice = (
        f"The phase turns at {paces[wrong.argmax()]:.2g} times the model's frequency. "
        "Check the sampling step, or train on this recording."
    )
    where = np.repeat(wrong, [len(each) for each in phases])
    return Fault("at a wrong rate", where, advice if wrong.any() else "")


def _empty(phases: Array, faults: list[Fault]) -> Array:
    """Set `phases` to NaN at the faults. Returns the place of each one's first fault, or -1."""
    places = np.full(len(phases), -1)
    for place, fault in enumerate(faults):
        places[fault.where & np.isfinite(phases)] = place
        phases[fault.where] = np.nan
    return places


def _advice(faults: list[Fault]) -> list[str]:
    """Once a fault has left no phase, those after it are only its symptoms."""
    last = next((k for k, fault in enumerate(faults) if fault.where.all()), len(faults))
    return [fault.advice for fault in faults[: last + 1] if fault.advice]


def state_phases(model: Model, states: Array) -> tuple[Array, list[str]]:
    """The phase of each of `states`, [..., channels], or NaN where it is not known, and why."""
    rows = states.reshape(-1, states.shape[-1])
    phases, distances = model.read(rows)
    if not (finite := np.isfinite(rows).all(axis=1) & np.isfinite(phases + distances)).any():
        return np.full(states.shape[:-1], np.nan), []
    firsts = np.flatnonzero(np.diff(np.flatnonzero(finite) // np.atleast_2d(states).shape[-2])) + 1
    faults = find_faults(model, np.split(rows[finite], firsts), distances[finite], None)
    faults.append(_far(model, distances[finite]))
    known, phases = phases[finite], np.full(len(rows), np.nan)
    _empty(known, faults)
    phases[finite] = known
    return phases.reshape(states.shape[:-1]), _advice(faults)


def _tracks(
    model: Model, recording: Recording, step: float, timed: bool
) -> tuple[list[_Track], list[Fault]]:
    signals = [_at_step(each, recording.dt, step) for each in recording.trajectories]
    readings = np.hstack([trajectory_readings(model, signal) for signal in signals])
    ends = np.cumsum([len(signal) for signal in signals])[:-1]
    faults = find_faults(model, signals, readings[1], step if timed else None)
    faults.append(_far(model, readings[1]))
    # A band's uncertainty shows a lull, and between samples far apart the turns cannot be counted.
    if timed and not model.manifest.band and model.omega * step < MAX_ADVANCE:
        faults.append(_no_rhythm(model, np.split(readings[0], ends), step))
        if model.manifest.window:  # a whole state's phase does not depend on the clock
            turning = np.where(faults[-2].where | faults[-1].where, np.nan, readings[0])
            faults.append(_wrong_rate(model, np.split(turning, ends), step))
    readings = np.vstack([readings, _empty(readings[0], faults)])
    tracks, errors = [], error_tables(model)
    for k, (phase, distance, length, own, places) in enumerate(np.split(readings, ends, axis=1)):
        if not model.gives_uncertainty:
            own = uncertainties(errors, phase, distance, length, step)
        notes = np.array([distance, np.where(np.isnan(phase), np.nan, own), places])
        trajectory, start = recording.trajectories[k], recording.origin(k).start
        stop = start + (len(trajectory) - 2 * EVEN) * recording.dt
        slack = (2 * EVEN if signals[k] is trajectory else ROUNDING) * recording.dt
        tracks.append(_Track(start, stop, slack, phase, notes))
    return tracks, faults


def _at_rows(rows: Rows, tracks: list[_Track], step: float, omega: float) -> Array:
    """The phase and the notes, from the last reading up to each row. All are NaN in a gap."""
    found = np.full((4, len(rows.times)), np.nan)
    for track in tracks:
        within = slice(*np.searchsorted(rows.times, [track.start - track.slack, track.stop]))
        since = rows.times[within] - track.start
        last = np.clip(((since + track.slack) / step).astype(int), 0, len(track.phase) - 1)
        found[0, within] = (track.phase[last] + omega * (since - last * step)) % math.tau
        found[1:, within] = track.notes[:, last]
    return found


def phase_table(model: Model, recording: Recording, timed: bool = True) -> PhaseTable:
    """`recording` has the model's channels. Unless it is `timed`, its step is made up."""
    _check_units(model, recording)
    step = _model_step(model, recording)
    tracks, faults = _tracks(model, recording, step, timed)
    of_trial = defaultdict(list)
    for k, track in enumerate(tracks):
        of_trial[recording.origin(k).trial].append(track)
    parts = [_at_rows(rows, of_trial[rows.trial], step, model.omega) for rows in recording.rows]
    phase, distance, uncertainty, places = np.concatenate(parts, axis=1)
    if (window := model.manifest.window) and not np.isfinite(distance).any():
        raise PhasesyncError(
            f"{model.name} needs {window.lags[-1] * window.dt:.6g} of unbroken signal to fill its "
            f"window, and {recording.name} has no stretch so long.\n"
            "Give a longer one, and check that its time is in the model's unit."
        )
    reasons = {
        "in a gap": np.isnan(places),
        "while the window fills": (places < 0) & np.isnan(phase),
        **{fault.reason: places == place for place, fault in enumerate(faults)},
    }
    return PhaseTable(
        t=np.concatenate([rows.zero + rows.times for rows in recording.rows]),
        phase=phase,
        distance=distance,
        trial=np.concatenate([np.full(len(rows.times), rows.trial) for rows in recording.rows]),
        uncertainty=uncertainty,
        cycles=float(sum(np.nansum(_advances(track.phase)) for track in tracks) / math.tau),
        empty={reason: int(mask.sum()) for reason, mask in reasons.items() if mask.any()},
        warnings=recording.warnings + _advice(faults),
    )
