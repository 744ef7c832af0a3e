"""The daemon's checks of units and of channels, made on a recording, with hindsight.

A state in a wrong unit can lie well within the model's reach, so its distance does not show it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, wrap
from controller.control.check.channels import STUCK_AFTER, ChannelWatch, watch_channels
from controller.control.check.state import (
    OFF_CYCLE,
    Health,
    Seen,
    check_units,
    explains,
    try_other_units,
)
from controller.model.runtime import Model
from controller.model.uncertainty import PHASES
from trainer.causal.layout import stack_windows
from trainer.readers.names import listing

TRIED_STATES = 64  # in the next unit, spread over the recording
STRETCH = 10  # settling times: over so long, neither a kick nor noise holds a state off the cycle
USUAL = (0.5, 0.9)  # quantiles of the distance: a wrong unit may show in only a part of each cycle
IN_ORDER = 0.5  # the mean cosine of the phase's steps, which is 0 for states that are no trajectory


class Fault(NamedTuple):
    reason: str
    where: Array  # bool [samples], one trajectory after another
    advice: str


def _cycle(model: Model) -> Array:
    return model.cycle(PHASES)[:, : len(model.manifest.channels)]


def _in_the_next_unit(model: Model, x: Array, ages: Array, distances: Array) -> Iterator[Fault]:
    """The daemon's own check, with states from all over the recording as a plant's oscillators."""
    lags = model.manifest.window.lags if model.manifest.window else [0]
    if not len(rows := np.flatnonzero(ages >= lags[-1])):
        return
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, TRIED_STATES).astype(int))]
    seen = Seen(stack_windows(x, lags, rows), distances[rows] ** 2)
    faults = np.zeros(len(rows), np.uint16)
    health = Health(model, _cycle(model), faults)
    check_units(health, seen, faults)  # it suspects a channel only at the second sight
    if check_units(health, seen, faults):
        try_other_units(health, seen, model, faults)
    if len(wrong := np.flatnonzero(health.wrong_unit.mean(axis=0) > 0.5)):
        sizes = {c: "large" if health.odd[:, c].sum() > 0 else "small" for c in wrong}
        named = listing(f"{model.manifest.channels[c]} is far too {sizes[c]}" for c in wrong)
        advice = f"{named} for {model.name}, as with volts and millivolts. Use the model's units."
        yield Fault("in a wrong unit", np.ones(len(x), bool), advice)


def _like(x: Array, cycle: Array) -> Array:
    """`x` in the unit that gives each channel the mean and the spread that it has on the cycle."""
    spreads = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), math.inf)
    return np.asarray(cycle.mean(axis=0) + (x - x.mean(axis=0)) * cycle.std(axis=0) / spreads)


def _in_any_unit(model: Model, x: Array, ages: Array, distances: Array) -> Iterator[Fault]:
    """A true state returns to the cycle. One that another gain or zero would put there does not.

    Time is counted in turns of the phase, so the recording's clock may be in any unit, or absent.
    """
    manifest, cycle = model.manifest, _cycle(model)
    if not np.any(distances > OFF_CYCLE):
        return
    steps = wrap(np.diff(model.phase(_like(x, cycle))))[ages[1:] > 0]
    if not (len(steps) and steps.mean() > 0 and np.cos(steps).mean() > IN_ORDER):
        return
    e_foldings = math.log(max(manifest.distance_limit / OFF_CYCLE, 1))
    turn = max(math.tau, model.omega * e_foldings / -max(manifest.decay_rates))
    settling = turn / steps.mean()  # in samples, and at least a cycle
    settled, nearest = np.flatnonzero(ages >= settling), OFF_CYCLE
    if len(settled) < settling:  # all may be transients, which lie within the model's reach
        settled, nearest = np.arange(len(x)), manifest.distance_limit
    if len(settled) * steps.mean() < math.tau:
        return
    stretches = np.array_split(settled, max(len(settled) // (STRETCH * settling), 1))
    wrong, advice = np.zeros(len(x), bool), ""
    # A change of unit may lie in the stretch on either side, which then fits no one unit.
    edges = [0, 0, *(rows[0] for rows in stretches[1:]), len(x), len(x)]
    for k, rows in enumerate(stretches):
        if (usual := np.quantile(distances[rows], USUAL)).max() <= nearest:
            continue
        mended = _like(x[rows], cycle)
        left = np.quantile(model.read(mended)[1], USUAL)
        if np.any((usual > nearest) & explains(model, usual, left)):
            wrong[edges[k] : edges[k + 3]] = True
            c = np.argmax(np.median(np.abs(mended - x[rows]), axis=0) / manifest.scale)
            advice = (
                f"{manifest.channels[c]} goes from {x[rows, c].min():.3g} to "
                f"{x[rows, c].max():.3g}, and on the cycle of {model.name} from "
                f"{cycle[:, c].min():.3g} to {cycle[:, c].max():.3g}. Check its unit and its "
                "zero. If they are right, this oscillator needs a model of its own."
            )
    if advice:
        yield Fault("with a channel of the wrong size or zero", wrong, advice)


def _stuck(model: Model, x: Array, ages: Array, distances: Array, dt: float) -> Iterator[Fault]:
    """The daemon's own watch. A channel was stuck for as long as the watch took to be sure, too."""
    watch, half = ChannelWatch(model, _cycle(model), 1), math.ceil(model.period / 2 / dt)
    if dt >= watch.longest_gaps.max() or len(x) < STUCK_AFTER * half:
        return
    starts = np.flatnonzero(ages % half == 0)
    extremes = np.stack([np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)], axis=1)
    lengths = np.diff(starts, append=len(x))
    # Far from the cycle, as while a rhythm grows from rest, a channel may well be still.
    near = np.logical_or.reduceat(distances <= model.manifest.distance_limit, starts)
    stuck, (faults, standing) = np.zeros((len(starts), x.shape[1]), bool), np.zeros((2, 1), int)
    for k, start in enumerate(starts):
        if ages[start] == 0:  # nothing is continuous from the trajectory before
            watch.still_for[:], watch.stuck[:], watch.swung_ago[:] = 0, False, STUCK_AFTER
        if lengths[k] < half or not near[k]:
            continue
        # The two extremes stand for all the samples.
        watch_channels(watch, extremes[k, :, None], half * dt, dt, faults, standing)
        if standing[0]:
            stuck[max(k - STUCK_AFTER, 0) : k + 2] |= watch.stuck[0]
    if stuck.any():
        names = listing(model.manifest.channels[c] for c in np.flatnonzero(stuck.any(axis=0)))
        advice = f"Check the electrode and the unit of {names}: it stands still while others move."
        yield Fault("with a stuck channel", np.repeat(stuck.any(axis=1), lengths), advice)


def find_faults(
    model: Model, trajectories: Sequence[Array], distances: Array, dt: float | None
) -> list[Fault]:
    """`distances` are of all their samples. With no `dt`, they may be states in any order."""
    x = np.concatenate(trajectories)
    ages = np.concatenate([np.arange(len(each)) for each in trajectories])
    if found := list(_in_the_next_unit(model, x, ages, distances)):
        return found
    # A window model ignores an offset, and its distance already shows a wrong size.
    if not model.manifest.window:
        found += _in_any_unit(model, x, ages, distances)
    if dt and x.shape[1] > 1 and not model.manifest.band and not (found and found[0].where.all()):
        found += _stuck(model, x, ages, distances, dt)
    return found
