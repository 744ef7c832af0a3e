"""A model's phase at every sample of a recording, without PyTorch."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array, wrap
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from controller.model.uncertainty import ErrorTables, error_tables, uncertainties
from trainer.readers.steps.timing import EVEN
from trainer.recording import Recording, Rows
from trainer.window.layout import trajectory_readings

MAX_COARSENING = 2.05  # from samples further apart than this, a window cannot be rebuilt
MAX_REFINEMENT = 500  # a step this much finer is seconds taken for milliseconds
STALLED_PACE = 0.35  # of omega, over two periods: slower than any rhythm that the model knows
ROUNDING = 1e-6  # of a step
ODD_PACE = 1.35  # a rhythm faster or slower than the model's by this factor earns a warning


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
    distance: Array
    uncertainty: Array


def _model_step(model: Model, recording: Recording) -> float:
    window = model.manifest.window
    if window is None:
        return recording.dt
    if not 1 / MAX_REFINEMENT < recording.dt / window.dt < MAX_COARSENING:
        raise PhasesyncError(
            f"{recording.name} has a step of {recording.dt:.6g}, but {model.name} reads a window "
            f"of samples {window.dt:.6g} apart, which cannot be made from those.\n"
            "Give the step in the model's unit of time with --dt, or train at this rate."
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
    advances = _advances(phase)
    travelled = np.append(0, np.nancumsum(advances))
    counted = np.append(0, np.cumsum(np.isfinite(advances)))
    places = np.arange(len(phase))
    low, high = np.maximum(places - turn, 0), np.minimum(places + turn, len(phase) - 1)
    expected = (counted[high] - counted[low]) * math.tau / turn
    return (expected >= math.tau) & (travelled[high] - travelled[low] < STALLED_PACE * expected)


def _track(
    model: Model, recording: Recording, index: int, step: float, errors: ErrorTables
) -> _Track:
    trajectory, start = recording.trajectories[index], recording.origin(index).start
    resampled = _at_step(trajectory, recording.dt, step)
    phase, distance, length, uncertainty = trajectory_readings(model, resampled)
    # A flat window can look like the slow part of a cycle. A band's uncertainty shows it instead.
    if model.manifest.window and not model.manifest.band:
        phase[_stalled(phase, math.ceil(model.period / step))] = np.nan
    phase[distance > model.manifest.distance_limit] = np.nan
    if not model.gives_uncertainty:
        uncertainty = uncertainties(errors, phase, distance, length, step)
    uncertainty[np.isnan(phase)] = np.nan
    stop = start + (len(trajectory) - 2 * EVEN) * recording.dt
    slack = (2 * EVEN if resampled is trajectory else ROUNDING) * recording.dt
    return _Track(start, stop, slack, phase, distance, uncertainty)


def _at_rows(rows: Rows, tracks: list[_Track], step: float, omega: float) -> Array:
    """Phase, distance, uncertainty and 1 outside gaps, from the last reading up to each row."""
    phase, distance, uncertainty, covered = found = np.full((4, len(rows.times)), np.nan)
    for track in tracks:
        within = slice(*np.searchsorted(rows.times, [track.start - track.slack, track.stop]))
        since = rows.times[within] - track.start
        last = np.clip(((since + track.slack) / step).astype(int), 0, len(track.phase) - 1)
        phase[within] = (track.phase[last] + omega * (since - last * step)) % math.tau
        distance[within], covered[within] = track.distance[last], 1
        uncertainty[within] = track.uncertainty[last]
    return found


def _warnings(model: Model, known: float, pace: float) -> list[str]:
    if known < 0.5:
        return [
            f"{1 - known:.0%} of the states are unlike the rhythm that {model.name} was trained "
            "on. Check the channels, their units and the sampling step."
        ]
    if model.manifest.window and not 1 / ODD_PACE < pace < ODD_PACE:
        return [
            f"The phase turns at {pace:.2g} times the model's frequency, so it is not reliable. "
            "Check the sampling step, or train on this recording."
        ]
    return []


def phase_table(model: Model, recording: Recording) -> PhaseTable:
    """`recording` must have been read with the model's channels."""
    _check_units(model, recording)
    step = _model_step(model, recording)
    tracks, errors = defaultdict(list), error_tables(model)
    for index in range(len(recording.trajectories)):
        tracks[recording.origin(index).trial].append(_track(model, recording, index, step, errors))
    parts = [_at_rows(rows, tracks[rows.trial], step, model.omega) for rows in recording.rows]
    phase, distance, uncertainty, covered = np.concatenate(parts, axis=1)
    read = np.isfinite(distance)
    if (window := model.manifest.window) and not read.any():
        raise PhasesyncError(
            f"{model.name} needs {window.lags[-1] * window.dt:.6g} of unbroken signal to fill its "
            f"window, and {recording.name} has no stretch so long.\n"
            "Give a longer one, and check that its time is in the model's unit."
        )
    advances = np.concatenate([_advances(t.phase) for each in tracks.values() for t in each])
    turned, steps = np.nansum(advances), int(np.isfinite(advances).sum()) or 1
    far = distance > model.manifest.distance_limit
    reasons = {
        "in a gap": np.isnan(covered),
        "while the window fills": np.isfinite(covered) & ~read,
        "far from the cycle": far,
        "with no rhythm": read & ~far & np.isnan(phase),
    }
    return PhaseTable(
        t=np.concatenate([rows.zero + rows.times for rows in recording.rows]),
        phase=phase,
        distance=distance,
        trial=np.concatenate([np.full(len(rows.times), rows.trial) for rows in recording.rows]),
        uncertainty=uncertainty,
        cycles=float(turned / math.tau),
        empty={reason: int(mask.sum()) for reason, mask in reasons.items() if mask.any()},
        warnings=_warnings(
            model, np.isfinite(phase).sum() / read.sum(), turned / (steps * step * model.omega)
        ),
    )
