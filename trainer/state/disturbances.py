"""Whether the data leaves its cycle enough to show Z, and in which directions."""

import numpy as np
from scipy.interpolate import CubicSpline

from controller.arrays import Array
from trainer.obstacles import Cause, Obstacle
from trainer.state.chart import FEW_CHANNELS
from trainer.state.samples import Samples, nearest, sizes

MIN_OFFSET = 0.005  # standard deviations; nearer states may be on the cycle
CLEAR_OF_NOISE = 3.5  # times the noise, which alone hardly ever makes such an offset
SECTORS = 12
ENOUGH_OFFSETS = 2.0  # whole samples' worth, in the least disturbed direction of a typical sector
MIN_DISTURBANCE = 0.02  # standard deviations; undisturbed samples of a spike differ by less
DISTURBANCES_A_DIRECTION = 10  # about the fewest that give ENOUGH_OFFSETS
FAINTEST_PUSH = 0.03  # of the strongest direction's, for a direction to count as disturbed
ORIGIN_ROUNDS = 12


def _count_disturbances(samples: Samples, rows: Array, offsets: Array, slack: Array) -> int:
    """`rows` are in order of phase. An offset that neighbours share is the cycle's own shape."""
    apart = np.r_[np.inf, sizes(np.diff(offsets, axis=0)), np.inf]
    disturbed = np.sort(rows[np.minimum(apart[:-1], apart[1:]) > MIN_DISTURBANCE + slack])
    runs = np.searchsorted(samples.cut_after(samples.jumps, cut=False).starts, disturbed, "right")
    anew = (np.diff(runs) > 0) | (np.diff(disturbed) > 2 * samples.per_period)
    return int(anew.sum()) + bool(len(disturbed))


def check_disturbances(
    samples: Samples, cycle: Array, noise: float, random: np.random.Generator
) -> None:
    """States must lie off `cycle` in every direction, all round it, by more than `noise`."""
    loop = CubicSpline(np.arange(len(cycle) + 1), np.r_[cycle, cycle[:1]], bc_type="periodic")
    rows = np.unique(samples.draw(50_000, random))
    states = samples.states[rows].astype(float)
    places = nearest(states, cycle)[0].astype(float)
    for _ in range(2):
        tangents = loop(places, 1)
        along = np.sum((states - loop(places)) * tangents, axis=1)
        places += np.clip(along / (np.sum(tangents**2, axis=1) + 1e-30), -1, 1)
    offsets = states - loop(places)
    off = sizes(offsets) > max(MIN_OFFSET, CLEAR_OF_NOISE * noise)
    sectors = (places % len(cycle) * SECTORS / len(cycle)).astype(int)
    # Among many, some directions only follow others. Z's band tells if that leaves it unknown.
    weakest, needed = [], min(samples.channels, FEW_CHANNELS)
    for sector in range(SECTORS):
        chosen = offsets[off & (sectors == sector)]
        directions = chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
        # The smallest of all is along the cycle, where no offset can point.
        weakest.append(np.linalg.eigvalsh(directions.T @ directions)[1 - needed])
    # Among many directions, each offset has only a small part in any one.
    share = max(0, float(np.median(weakest))) / (ENOUGH_OFFSETS * min(1, 6 / samples.channels))
    if share > 1:
        return
    if CLEAR_OF_NOISE * noise > MIN_OFFSET:
        raise Obstacle(Cause.DISTURBED_BELOW_NOISE, noise)
    order = np.argsort(places % len(cycle))
    slack = sizes(tangents)  # in a jump, the cycle's table is too coarse to place a state
    if not (count := _count_disturbances(samples, rows[order], offsets[order], slack[order])):
        raise Obstacle(Cause.UNDISTURBED, share, MIN_DISTURBANCE)
    if count < (wanted := DISTURBANCES_A_DIRECTION * (needed - 1)):
        raise Obstacle(Cause.FEW_DISTURBANCES, count, wanted)
    raise Obstacle(Cause.ONE_SIDED_DISTURBANCES, share)


def disturbed_directions(samples: Samples, cycle: Array, scale: Array) -> Array:
    """[recorded channels, k]: orthonormal columns that span the starts' offsets over `scale`."""
    if samples.channels == len(samples.scale):  # the band then answers for them all
        return np.eye(samples.channels)
    starts, cycle = (
        (samples.chart.raw(states) - samples.center) / scale
        for states in (samples.states[samples.starts], cycle)
    )
    # A start was seldom pushed from its nearest point of the cycle. The likeliest point is the
    # nearest once the offsets are whitened, so the two are found in turn.
    whitener = np.eye(len(samples.scale))
    for _ in range(ORIGIN_ROUNDS):
        offsets = starts - cycle[nearest(starts @ whitener, cycle @ whitener)[0]]
        _, spreads, directions = np.linalg.svd(offsets.T @ offsets)
        spreads = np.sqrt(spreads / spreads[0])
        whitener = directions.T / (spreads + FAINTEST_PUSH / 10)
    return np.asarray(directions[spreads > FAINTEST_PUSH][: samples.channels].T)
