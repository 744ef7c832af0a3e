"""Cut a signal into cycles at its marks, and judge which of them belong to the rhythm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from controller.arrays import Array
from trainer.rhythm.blocks import blockwise
from trainer.rhythm.marks import MAX_CYCLE, Template, find_marks
from trainer.rhythm.signal import Signal

BINS = 32  # to a cycle
FAINT = 0.15  # of the usual size: below this the rhythm has stopped
LOUD = 3.0  # times the neighbours' size: above this a cycle is an artefact
NEIGHBOURS = 21
MIN_LIKENESS = 0.55  # correlation with the usual cycle
MIN_RUN = 3  # cycles in a row; noise throws up one or two by chance
SAME_PERIOD = 0.15  # as a log ratio: periods that differ by less are one rhythm's
BRIEF = 8  # periods: a trajectory this short may be mostly its approach to the cycle


def log_ratio(period: Array | float, other: float) -> Array:
    return np.abs(np.log(period / other))


@dataclass(frozen=True, eq=False)
class CycleSet:
    """The spans between successive marks, in order. Arrays are [cycles] unless they say more."""

    signal: Signal
    template: Template
    starts: Array  # fractional samples on the signal
    stops: Array

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def lengths(self) -> Array:
        return self.stops - self.starts

    def only(self, members: Array) -> "CycleSet":
        return replace(self, starts=self.starts[members], stops=self.stops[members])

    @cached_property
    def segments(self) -> Array:
        return np.searchsorted(self.signal.stops, (self.starts + self.stops) / 2)

    def turns(self, places: Array) -> Array:
        """How far through a good cycle each place lies, from 0 to 1, and NaN outside them."""
        within = np.searchsorted(self.stops, places).clip(max=len(self) - 1)
        turns = (places - self.starts[within]) / self.lengths[within]
        return np.where(self.good[within] & (turns >= 0) & (turns <= 1), turns, np.nan)

    def profiles(self, baseline: float | None) -> Array:
        """Each cycle [cycles, BINS, components], less its mean over `baseline` cycles if given."""
        segments, lengths = self.segments[:, None], self.lengths[:, None]
        centres = self.starts[:, None] + lengths * np.arange(BINS) / BINS
        fine = 2 * lengths / BINS
        if baseline is None:
            return self.signal.mean(segments, centres, fine)
        return self.signal.bandpass(segments, centres, fine, baseline * lengths)

    @cached_property
    def shapes(self) -> Array:
        """Profiles without their baselines, with components weighted by how well they repeat."""
        weights = np.sqrt(self.template.weights / self.template.weights.max())

        def shapes(some: Array) -> Array:
            profiles = self.only(some).profiles(1)
            # A baseline that bends leaves an offset.
            profiles -= profiles.mean(axis=1, keepdims=True)
            return (profiles * weights).astype(np.float32)

        return blockwise(shapes, np.arange(len(self)), width=BINS * len(weights))

    @cached_property
    def sizes(self) -> Array:
        energies = np.einsum("cbk,cbk->c", self.shapes, self.shapes, dtype=float)
        return np.sqrt(energies / BINS) + 1e-12

    @cached_property
    def _votes(self) -> Array:
        """Sizes as weights: silence counts for little, and an artefact no more than the rhythm."""
        return np.minimum(self.sizes, max(np.quantile(self.sizes, 0.9), self.template.size))

    @cached_property
    def likeness(self) -> Array:
        """Each cycle's correlation with the usual one."""
        shapes, norms = self.shapes.reshape(len(self), -1), self.sizes * np.sqrt(BINS)
        usual = (self._votes / norms).astype(np.float32) @ shapes
        return shapes @ usual / norms / (np.linalg.norm(usual) + 1e-20)

    @cached_property
    def usual_size(self) -> float:
        """Weighted so that the chance marks of a long silence do not set it."""
        weights = self._votes * self.likeness.clip(0) ** 4 + 1e-300
        return float(np.quantile(self.sizes, 0.5, weights=weights, method="inverted_cdf"))

    @cached_property
    def present(self) -> Array:
        return self.sizes > FAINT * self.usual_size

    @cached_property
    def follows(self) -> Array:
        """Whether each cycle begins where the one before it ends."""
        return np.append(False, self.starts[1:] == self.stops[:-1])

    def runs(self, members: Array) -> list[Array]:
        """The indices of these cycles, split wherever one does not follow another."""
        indices = np.flatnonzero(members)
        breaks = (np.diff(indices) > 1) | ~self.follows[indices[1:]]
        return np.split(indices, 1 + np.flatnonzero(breaks)) if len(indices) else []

    def pairs(self, members: Array, lag: int = 1) -> Array:
        """The cycles from which an unbroken run of members goes on for `lag` more."""
        links = np.cumsum(self.follows & members & np.roll(members, 1))
        return np.flatnonzero(links[lag:] - links[:-lag] == lag)

    @cached_property
    def good(self) -> Array:
        around = np.maximum(median_filter(self.sizes, NEIGHBOURS, mode="mirror"), self.usual_size)
        good = self.present & (self.sizes < LOUD * around) & (self.likeness > MIN_LIKENESS)
        run = np.cumsum(~(self.follows & good & np.roll(good, 1)))
        brief = self.signal.lengths[self.segments] < BRIEF * self.template.period
        return good & (brief | (np.bincount(run)[run] >= MIN_RUN))

    @property
    def period(self) -> float:
        """The mean length of the good cycles in samples, without the outliers."""
        lengths = self.lengths[self.good]
        departures = np.abs(lengths - np.median(lengths))
        # Half of a brief trajectory's cycles may be unsettled. In a long one, slow spells belong.
        usual = 0.5 if self.signal.lengths.max() < BRIEF * self.template.period else 0.8
        return float(lengths[departures <= max(5 * np.quantile(departures, usual), 1)].mean())

    @property
    def variation(self) -> float:
        return float(self.lengths[self.good].std() / self.period)


def cut_cycles(signal: Signal, template: Template) -> CycleSet | None:
    """None if there is not one good cycle."""
    segments, places = find_marks(signal, template)
    whole = (np.diff(segments) == 0) & (np.diff(places) < MAX_CYCLE * template.period)
    cycles = CycleSet(signal, template, places[:-1][whole], places[1:][whole])
    return cycles if len(cycles) and cycles.good.any() else None
