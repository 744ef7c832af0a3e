"""A recording laid out for learning: one standardized table, cut where nothing continues."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from controller.arrays import Array, wrap
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm
from trainer.state.chart import Chart, filled_subspace, logarithm_floors, take_logarithms

PHASE_BINS = 256
SURVEYED = 20_000  # steps, from which the filled subspace is found
BLOCK_PERIODS = 4  # a long trajectory is held out in blocks, since it cannot be held out whole
HELD_OUT_SHARE = 0.1
CELL = 0.2  # standard deviations: states closer than this say much the same about the dynamics
FLEETING = 5.0  # times that an offset shrinks from one sample to the next
QUITE_DIFFERENT = 1.0  # radians
ENOUGH_A_PERIOD = 200  # samples; finer recordings are thinned towards this
MAX_THINNED_STEP = 0.5  # standard deviations, so that thinning never steps over a spike


@dataclass(frozen=True)
class Samples:
    states: Array  # [n, channels], float32, in the chart's coordinates
    ends: Array  # [n], true at the last sample of each unbroken run
    held_out: Array  # [n]
    cycle: Array  # [bins, channels], rough
    misread: float  # the share of settled samples that lie nearest a quite different phase
    chart: Chart
    center: Array  # [recorded channels], raw
    scale: Array  # the same: each one's standard deviation on the cycle
    omega: float  # rough
    step: float  # radians from one sample to the next, at the rough omega
    jumps: Array = field(default_factory=lambda: np.zeros(0, int))  # the rows before each reset

    @property
    def channels(self) -> int:
        return self.states.shape[1]

    @property
    def dt(self) -> float:
        return self.step / self.omega

    @property
    def period(self) -> float:
        return math.tau / self.omega

    @property
    def per_period(self) -> int:
        return round(math.tau / self.step)

    @property
    def cycles(self) -> float:
        return len(self.states) * self.step / math.tau

    @cached_property
    def starts(self) -> Array:
        """The row at which each run begins."""
        return np.flatnonzero(np.r_[True, self.ends[:-1]])

    @cached_property
    def ahead(self) -> Array:
        """[n]: how many samples follow each one in its run."""
        last = np.flatnonzero(self.ends)
        return np.repeat(last, last - self.starts + 1) - np.arange(len(self.ends))

    @cached_property
    def rarity(self) -> Array:
        """[n]: one over the number of samples in the same small cell of the state space."""
        keys = np.random.default_rng(0).integers(2**62, size=self.channels)
        cells = np.zeros(len(self.states), dtype=np.int64)
        for column, key in zip(self.states.T, keys, strict=True):
            cells += np.floor(column / CELL).astype(np.int64) * key
        _, cell_of, counts = np.unique(cells, return_inverse=True, return_counts=True)
        return 1 / counts[cell_of]

    @cached_property
    def fleeting(self) -> Array:
        """[recorded channels]: whether an offset is mostly over by the next sample."""
        starts = self.starts[self.ahead[self.starts] > 2]
        moves = np.diff(self.states[starts + np.arange(4)[:, None]], axis=0) @ self.chart.inverse
        first, second = np.median(np.abs(np.diff(moves, axis=0)), axis=1)
        return np.asarray(first > FLEETING * second)

    def draw(
        self, count: int, random: np.random.Generator, ahead: int = 1, evenness: float = 1.0
    ) -> Array:
        """Training rows with `ahead` samples after them.

        Most samples lie on the cycle, and the few off it are all that says anything about Z. With
        `evenness` 1 every visited cell is as likely as another; with 0, every sample is.
        """
        odds = self.rarity**evenness * (~self.held_out & (self.ahead >= ahead))
        return random.choice(len(odds), count, p=odds / odds.sum())

    def raw_spread(self, deviations: Array) -> Array:
        """Independent deviations of the coordinates, as those of the recorded channels."""
        chart = self.chart
        stretch = chart.scale * np.where(chart.logarithmic, self.center, 1)
        return np.sqrt(deviations**2 @ chart.inverse**2) * stretch

    def in_filled_subspace(self, random: np.random.Generator) -> "Samples":
        rows = self.draw(SURVEYED, random)
        # The center is made of medians, so it lies a little outside the subspace.
        mean = self.states[rows].mean(axis=0, dtype=float)
        basis = filled_subspace(*(self.states[at] - mean for at in (rows, rows + 1)))
        if basis is None:
            return self
        states = np.concatenate(
            [block @ basis for block in np.array_split(self.states, 100)], dtype=np.float32
        )
        chart = self.chart.within(basis, self.states[rows].astype(float))
        return replace(self, states=states, cycle=self.cycle @ basis, chart=chart)

    def cut_after(self, rows: Array, cut: bool = True) -> "Samples":
        ends = self.ends.copy()
        ends[rows] = cut
        return replace(self, ends=ends)


def sizes(rows: Array) -> Array:
    """Each row's root mean square, which is how every distance here is measured."""
    return np.sqrt(np.mean(rows**2, axis=1))


def nearest(states: Array, cycle: Array) -> tuple[Array, Array]:
    """Each state's nearest row of `cycle`, and the root mean square offset from it."""
    table = cycle.astype(states.dtype)
    half_norms = np.sum(table**2, axis=1) / 2
    blocks = np.array_split(states, len(states) // 2048 + 1)
    rows = np.concatenate([np.argmax(block @ table.T - half_norms, axis=1) for block in blocks])
    return rows, sizes(states - table[rows])


def _rough_cycle(states: Array, phases: Array, bins: int) -> Array:
    """The median state in each bin of phase, which transients hardly move."""
    every = len(states) // (400 * bins) + 1
    chosen = np.random.default_rng(0).permutation(len(states))[::every]
    bin_of = np.round(phases[chosen] * bins / math.tau).astype(int) % bins
    filled = np.unique(bin_of)
    medians = np.array([np.median(states[chosen[bin_of == k]], axis=0) for k in filled])
    return np.column_stack(
        [np.interp(np.arange(bins), filled, column, period=bins) for column in medians.T]
    )


def _stride(cycle: Array, per_period: float) -> int:
    move_a_sample = np.abs(np.diff(cycle, axis=0)).max() * len(cycle) / per_period + 1e-9
    return max(1, int(min(per_period / ENOUGH_A_PERIOD, MAX_THINNED_STEP / move_a_sample)))


def _center_and_scale(states: Array, settled: Array, cycle: Array) -> tuple[Array, Array]:
    # Medians blunt a spike that is about a sample wide, and a channel that is still on the cycle
    # may yet move off it.
    scale = np.max(
        [cycle.std(axis=0), 0.8 * states[settled].std(axis=0), 0.2 * states.std(axis=0)], axis=0
    )
    return cycle.mean(axis=0), np.where(scale > 0, scale, 1)


def samples_of(
    recording: Recording, rhythm: Rhythm, random: np.random.Generator, logarithms: bool = True
) -> Samples:
    """Lay out the stretches of `recording` that have a rhythm."""
    assert rhythm.period is not None
    phases = np.concatenate(rhythm.phases)
    known = np.flatnonzero(np.isfinite(phases))
    states, phases = np.concatenate(recording.trajectories)[known], phases[known]
    ages = np.concatenate([np.arange(len(part)) for part in rhythm.phases])[known]
    per_period = rhythm.period / recording.dt

    settled = ages >= min(1.5 * per_period, np.median(ages))
    cycle = _rough_cycle(states[settled], phases[settled], PHASE_BINS)
    center, scale = _center_and_scale(states, settled, cycle)
    chart = Chart.of_channels(logarithms * logarithm_floors(states, cycle), center, scale)
    if chart.logarithmic.any():
        take_logarithms(states, chart.floors)
        take_logarithms(cycle, chart.floors)
        chart = Chart.of_channels(chart.floors, *_center_and_scale(states, settled, cycle))
    cycle = (cycle - chart.center) / chart.scale

    stride = _stride(cycle, per_period)
    kept = np.flatnonzero(ages % stride == 0)
    ages = ages[kept]
    breaks = (np.diff(known[kept]) != stride) | (np.diff(ages) != stride)
    new_block = breaks | (np.diff(ages // round(BLOCK_PERIODS * per_period)) != 0)
    blocks = np.r_[0, np.cumsum(new_block)]
    held_blocks = random.permutation(blocks[-1] + 1)[: math.ceil(HELD_OUT_SHARE * blocks[-1])]
    held_out = np.isin(blocks, held_blocks)
    states -= chart.center
    states /= chart.scale
    tried = random.choice(np.flatnonzero(settled), 5000)
    misses = wrap(nearest(states[tried], cycle)[0] * math.tau / PHASE_BINS - phases[tried])
    return Samples(
        states=states.astype(np.float32)[kept],
        ends=np.r_[breaks | np.diff(held_out), True],
        held_out=held_out,
        cycle=cycle,
        misread=float(np.mean(np.abs(misses) > QUITE_DIFFERENT)),
        chart=chart,
        center=center,
        scale=scale,
        omega=math.tau / rhythm.period,
        step=math.tau * stride / per_period,
    )
