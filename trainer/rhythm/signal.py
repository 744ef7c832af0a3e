"""All of a recording's trajectories end to end, readable at any time scale."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from trainer.rhythm.blocks import MAX_BLOCK, blocks

MAX_COMPONENTS = 6  # principal components kept of a recording with more channels
SURVEY_SAMPLES = 50_000  # enough to fix each channel's scale
# Power counts for more at a higher frequency: enough for a pulse to outweigh a larger baseline
# wander, and too little for a faint ripple to outweigh the rhythm that it rides on.
FREQUENCY_WEIGHT = 1.5
WILD_SHARE = 0.01  # of the samples, at most, are clipped
MIN_PERIOD = 4.0  # samples
BURSTY = 4  # the 95th percentile of sizes over their median, which is 2.9 in Gaussian noise
EXCERPT_PERIODS = 24  # long enough to show whether cycles follow one another


@dataclass(frozen=True)
class Signal:
    """Segments held as running sums, so that a mean over any span costs the same."""

    sums: Array  # [samples / stride + 1, components]
    starts: Array  # [segments]: each segment's first sample
    stops: Array
    weighting: float = FREQUENCY_WEIGHT
    shortest: float = MIN_PERIOD  # no shorter period is looked for
    longest: float = np.inf
    stride: int = 1  # samples to a row of `sums`

    @property
    def lengths(self) -> Array:
        return self.stops - self.starts

    def only(self, segments: Array | list[int]) -> "Signal":
        return replace(self, starts=self.starts[segments], stops=self.stops[segments])

    def between(self, starts: Array, stops: Array, shortest: float) -> "Signal":
        """The stretches that lie outside these spans, and are longer than `shortest`."""
        edges = np.sort(np.concatenate([self.starts, self.stops, starts, stops])).round()
        starts, stops = edges.astype(int).reshape(-1, 2).T
        rest = replace(self, starts=starts, stops=stops)
        return rest.only(rest.lengths > shortest)

    def _across(self, centres: Array, width: float) -> Array:
        """Means that take no notice of the segments' ends."""
        whole = np.array([[0], [(len(self.sums) - 1) * self.stride]])
        return replace(self, starts=whole[0], stops=whole[1]).mean(np.array(0), centres, width)

    def _derived(self, read: Callable[[Array], Array], shortest: float) -> "Signal":
        """The signal that `read` gives at each place. A very long one is kept more coarsely."""
        skip = 1 + self.sums.size // (8 * MAX_BLOCK)
        stride, sums = skip * self.stride, np.zeros_like(self.sums[::skip])
        for rows, _ in blocks(len(sums) - 1, sums.shape[1]):
            sums[1:][rows] = stride * read(stride * (np.arange(rows.start, rows.stop) + 0.5) - 0.5)
        shortest = max(shortest, self.shortest, MIN_PERIOD * stride)
        return replace(self, sums=sums.cumsum(axis=0, out=sums), stride=stride, shortest=shortest)

    def slower_than(self, period: float) -> "Signal":
        """Means over one period cancel a rhythm, with all its harmonics and multiples."""
        once = self._derived(lambda centres: self._across(centres, period), 1.2 * period)
        return once._derived(lambda centres: once._across(centres, period), 1.2 * period)

    def envelope(self) -> "Signal | None":
        """The size of the octave that comes most in bursts, if any does (after Antoni 2006)."""

        def sizes(centres: Array, width: int) -> Array:
            return np.abs(self._across(centres, width) - self._across(centres, 2 * width + 1))

        survey = np.random.default_rng(0).integers(self.stops.max(), size=SURVEY_SAMPLES // 10)
        width, best, chosen = 1, BURSTY, 0
        while 2 * width * EXCERPT_PERIODS < self.lengths.max():
            usual, high = np.quantile(sizes(survey, width), [0.5, 0.95], axis=0)
            # The floor keeps faint bursts in a silent band from counting.
            if (ratio := np.max(high / (usual + 0.01))) > best:
                best, chosen = ratio, width
            width = 2 * width + 1
        if not chosen:
            return None
        envelope = self._derived(lambda centres: sizes(centres, chosen), 8 * (2 * chosen + 1))
        # An envelope has no wandering baseline, and its fine detail is noise.
        return replace(envelope, weighting=0)

    def _sum_to(self, places: Array) -> Array:
        rows = places / self.stride
        whole = np.minimum(rows.astype(np.intp), len(self.sums) - 2)
        below = self.sums.take(whole, axis=0)
        return below + (rows - whole)[..., None] * (self.sums.take(whole + 1, axis=0) - below)

    def mean(self, segments: Array, centres: Array, width: Array | float) -> Array:
        """Means [..., components] about fractional samples. At an end, the span slides inward."""
        starts, stops = self.starts[segments], self.stops[segments]
        widths = np.clip(width, 1, stops - starts)
        low = np.clip(centres + 0.5 - widths / 2, starts, stops - widths)
        return (self._sum_to(low + widths) - self._sum_to(low)) / widths[..., None]

    def bandpass(
        self, segments: Array, centres: Array, fine: Array | float, coarse: Array | float
    ) -> Array:
        """The signal without noise faster than `fine` samples, or wander slower than `coarse`."""
        return self.mean(segments, centres, fine) - self.mean(segments, centres, coarse)

    def excerpts(self, period: float, periods: int) -> "Signal":
        """About that many periods, from all over the signal and seldom from its silences."""
        if self.lengths.sum() <= periods * period:
            return self
        parts = np.ceil(self.lengths / (EXCERPT_PERIODS * period)).astype(int)
        segments = np.repeat(np.arange(len(parts)), parts)
        places = np.arange(len(segments)) - (np.cumsum(parts) - parts)[segments]
        sizes = (self.lengths // parts)[segments]
        starts = self.starts[segments] + places * sizes
        wanted = int(np.ceil(periods * period / sizes.mean()))
        survey = spread(len(starts), 40 * wanted)
        cut = replace(self, starts=starts[survey], stops=(starts + sizes)[survey])
        # Whole trajectories weigh alike, so that a few loud ones do not outweigh the rest.
        weights = cut._activity(period) if parts.max() > 1 else np.ones(len(survey))
        shares = (np.arange(wanted) + 0.5) / wanted * weights.sum()
        return cut.only(np.unique(np.searchsorted(np.cumsum(weights), shares)))

    def _activity(self, period: float) -> Array:
        centres = self.starts[:, None] + self.lengths[:, None] * np.linspace(0, 1, 53)
        segments = np.arange(len(centres))[:, None]
        return np.abs(self.bandpass(segments, centres, period / 4, period)).mean(axis=(1, 2))


@dataclass(frozen=True)
class Band:
    """A band at an even step, with zeros between segments so that one filter serves all."""

    values: Array  # [points, components]
    real: Array  # [points]: False between segments
    segments: Array  # [points]
    centres: Array  # [points]: the place on the signal
    step: float  # in samples


def bands_of(signal: Signal, step: float, coarse: float, gap: int) -> Iterator[tuple[Band, slice]]:
    """The band in blocks that overlap, each with the points that are its own."""
    counts = ((signal.lengths - 1) / step).astype(int) + 1
    ends = np.cumsum(counts + 2 * gap)
    for wide, own in blocks(ends[-1], margin=16 * gap):
        points = np.arange(wide.start, wide.stop)
        segments = np.searchsorted(ends, points, "right")
        places = points - (ends - counts - gap)[segments]
        real = (places >= 0) & (places < counts[segments])
        centres = signal.starts[segments] + places * step
        values = np.zeros((len(real), signal.sums.shape[1]), dtype=np.float32)
        values[real] = signal.bandpass(segments[real], centres[real], 2 * step, coarse)
        yield Band(values, real, segments, centres, step), own


def band_of(excerpts: Signal, step: float, coarse: float, gap: int) -> Band:
    """The first block, which holds all of any excerpts."""
    return next(bands_of(excerpts, step, coarse, gap))[0]


def spread(count: int, most: int) -> Array:
    """At most `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def survey_of(trajectories: Sequence[Array]) -> Array:
    """[samples, channels], drawn at random: an even stride could fall in step with the rhythm."""
    wanted = min(SURVEY_SAMPLES, 8 * MAX_BLOCK / trajectories[0].shape[1])
    random, share = np.random.default_rng(0), min(1.0, wanted / sum(map(len, trajectories)))
    return np.concatenate(
        [x[random.integers(len(x), size=int(share * len(x)) + 1)] for x in trajectories]
    ).astype(float)


def signal_of(trajectories: Sequence[Array], least_scale: Array | float = 0) -> Signal:
    """Channels on one scale, and many channels reduced to a few.

    A few samples are clipped, if they lie far outside the range of the rest.
    """
    lengths, survey = np.array([len(x) for x in trajectories]), survey_of(trajectories)
    low, high = np.quantile(survey, [WILD_SHARE / 2, 1 - WILD_SHARE / 2], axis=0)
    margin = np.where(high > low, 3 * (high - low), np.inf)
    low, high = low - margin, high + margin
    survey = survey.clip(low, high)
    centre, scale = survey.mean(axis=0), np.maximum(survey.std(axis=0), least_scale)
    varies = scale > 1e-12 * np.abs(centre)
    projection = np.diag(np.divide(1, scale, out=np.zeros_like(scale), where=varies))
    if len(scale) > MAX_COMPONENTS:
        scaled = (survey - centre) @ projection
        projection = projection @ np.linalg.eigh(scaled.T @ scaled)[1][:, -MAX_COMPONENTS:]
    stops = np.cumsum(lengths)
    sums = np.zeros((stops[-1] + 1, projection.shape[1]))
    for x, start in zip(trajectories, stops - lengths, strict=True):
        for rows, _ in blocks(*x.shape):
            values = (x[rows].clip(low, high) - centre) @ projection
            sums[start + 1 :][rows] = sums[start + rows.start] + np.cumsum(values, axis=0)
    return Signal(sums, stops - lengths, stops)
