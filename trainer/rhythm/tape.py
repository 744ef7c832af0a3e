"""All of a recording's trajectories end to end, readable at any time scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array

MAX_COMPONENTS = 6  # principal components kept of a recording with more channels
SURVEY_SAMPLES = 50_000  # enough to fix each channel's scale
EXCERPT_PERIODS = 24  # long enough to show whether cycles follow one another


@dataclass(frozen=True)
class Tape:
    """Running sums, so that a mean over any span costs the same. No mean crosses a join."""

    sums: Array  # [samples + 1, components]
    starts: Array  # [pieces]: each piece's first sample
    stops: Array

    @property
    def lengths(self) -> Array:
        return self.stops - self.starts

    def only(self, pieces: Array | list[int]) -> "Tape":
        return replace(self, starts=self.starts[pieces], stops=self.stops[pieces])

    def _sum_to(self, places: Array) -> Array:
        whole = np.minimum(places.astype(np.intp), len(self.sums) - 2)
        below = self.sums.take(whole, axis=0)
        return below + (places - whole)[..., None] * (self.sums.take(whole + 1, axis=0) - below)

    def mean(self, pieces: Array, centres: Array, width: Array | float) -> Array:
        """Means [..., components] about fractional samples. Near an end, the span slides inward."""
        starts, stops = self.starts[pieces], self.stops[pieces]
        widths = np.clip(width, 1, stops - starts)
        low = np.clip(centres + 0.5 - widths / 2, starts, stops - widths)
        return (self._sum_to(low + widths) - self._sum_to(low)) / widths[..., None]

    def band(
        self, pieces: Array, centres: Array, fine: Array | float, coarse: Array | float
    ) -> Array:
        """The signal without noise faster than `fine` samples, or wander slower than `coarse`."""
        return self.mean(pieces, centres, fine) - self.mean(pieces, centres, coarse)

    def excerpts(self, period: float, periods: int) -> "Tape":
        """About that many periods, from all over the tape and seldom from its silences."""
        if self.lengths.sum() <= periods * period:
            return self
        parts = np.ceil(self.lengths / (EXCERPT_PERIODS * period)).astype(int)
        pieces, places = numbered(parts)
        sizes = (self.lengths // parts)[pieces]
        starts = self.starts[pieces] + places * sizes
        wanted = int(np.ceil(periods * period / sizes.mean()))
        survey = spread(len(starts), 40 * wanted)
        cut = replace(self, starts=starts[survey], stops=(starts + sizes)[survey])
        # Whole trajectories get an equal say, so that a lively minority cannot outvote the rest.
        weights = cut._liveliness(period) if parts.max() > 1 else np.ones(len(survey))
        shares = (np.arange(wanted) + 0.5) / wanted * weights.sum()
        return cut.only(np.unique(np.searchsorted(np.cumsum(weights), shares)))

    def _liveliness(self, period: float) -> Array:
        centres = self.starts[:, None] + self.lengths[:, None] * np.linspace(0, 1, 53)
        pieces = np.arange(len(centres))[:, None]
        return np.abs(self.band(pieces, centres, period / 4, period)).mean(axis=(1, 2))


@dataclass(frozen=True)
class Strip:
    """A tape's band at an even step, with zeros between pieces so that one filter serves all."""

    values: Array  # [points, components]
    real: Array  # [points]: False between pieces
    pieces: Array  # [points]
    centres: Array  # [points]: the place on the tape
    step: float  # in samples


def strip_of(tape: Tape, step: float, coarse: float, gap: int) -> Strip:
    counts = ((tape.lengths - 1) / step).astype(int) + 1
    pieces, places = numbered(counts + 2 * gap)
    places -= gap
    real = (places >= 0) & (places < counts[pieces])
    centres = tape.starts[pieces] + places * step
    values = np.zeros((len(real), tape.sums.shape[1]), dtype=np.float32)
    values[real] = tape.band(pieces[real], centres[real], 2 * step, coarse)
    return Strip(values, real, pieces, centres, step)


def numbered(counts: Array) -> tuple[Array, Array]:
    """For groups of these sizes laid end to end: each member's group, and its place in it."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def spread(count: int, most: int) -> Array:
    """At most `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def tape_of(trajectories: Sequence[Array], wild_share: float = 0.01) -> Tape:
    """Channels on one scale, and many channels reduced to a few.

    Up to `wild_share` of the samples are clipped, if they lie far outside the range of the rest.
    """
    lengths = np.array([len(trajectory) for trajectory in trajectories])
    random = np.random.default_rng(0)  # an even stride could fall in step with the rhythm
    share = min(1.0, SURVEY_SAMPLES / lengths.sum())
    survey = np.concatenate(
        [x[random.integers(len(x), size=int(share * len(x)) + 1)] for x in trajectories]
    ).astype(float)
    low, high = np.quantile(survey, [wild_share / 2, 1 - wild_share / 2], axis=0)
    margin = np.where(high > low, 3 * (high - low), np.inf)
    low, high = low - margin, high + margin
    survey = survey.clip(low, high)
    centre, scale = survey.mean(axis=0), survey.std(axis=0)
    varies = scale > 1e-12 * np.abs(centre)
    projection = np.diag(np.divide(1, scale, out=np.zeros_like(scale), where=varies))
    if len(scale) > MAX_COMPONENTS:
        scaled = (survey - centre) @ projection
        projection = projection @ np.linalg.eigh(scaled.T @ scaled)[1][:, -MAX_COMPONENTS:]
    stops = np.cumsum(lengths)
    sums = np.zeros((stops[-1] + 1, projection.shape[1]))
    for x, stop in zip(trajectories, stops, strict=True):
        sums[stop + 1 - len(x) : stop + 1] = (x.clip(low, high) - centre) @ projection
    return Tape(np.cumsum(sums, axis=0, out=sums), stops - lengths, stops)
