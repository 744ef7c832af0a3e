"""A loop that sees its own push late overshoots again and again, at one steady pace."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, wrap

GAPS_A_CYCLE = 4
CYCLES = (16, 24, 32, 48)  # looked back over. The longer ones show the swing of a long delay
RECENT_GAPS = 12 * GAPS_A_CYCLE
MIN_SWINGS = 3  # in a look back
MAX_FREQUENCY = 0.7  # swings a cycle. Anything faster is the ripple of a reading within its cycle
MIN_AMPLITUDE = 0.15  # rad, either way. Noise keeps up smaller swings in a loop that has settled
MIN_SINE_SHARE = (
    0.85  # of the gaps' variance: the share of one sine. Noise spreads its own more widely
)
MIN_KEPT_VARIANCE = (
    0.5  # of the first half's variance: a swing that keeps less is settling by itself
)
# A wide swing that turns over with every cycle shows sooner. Its size is in rad rms.
FLIPPING_CYCLES, WIDE, FLIPPED = 8, 0.3, -0.75
STALLED_CYCLES = 5  # in which the starting gain closes any gap that it has a grip on
GRIP, NEARER = 0.4, 0.5  # of the strongest pull, and in rad: the least that should then be gained
PADDING = 4  # so that some frequency of the spectrum is near that sine's


def slips(gaps: Array) -> bool:
    """Whether one is losing whole turns. `gaps` are [time, oscillators], unwrapped."""
    return bool(np.abs(gaps[-1] - gaps[-RECENT_GAPS:][0]).max() > 1.5 * np.pi)


def holds(gaps: Array) -> bool:
    """Whether all have lately stayed within a quarter of a turn."""
    return len(gaps) >= RECENT_GAPS and bool(np.ptp(gaps[-RECENT_GAPS:], axis=0).max() < np.pi / 2)


def _distances(gaps: Array, cycles: int) -> Array:
    """[cycles, oscillators]: of the last cycles' mean gaps, from 0 to π."""
    means = gaps[-cycles * GAPS_A_CYCLE :].reshape(cycles, GAPS_A_CYCLE, -1).mean(axis=1)
    return np.abs(wrap(means))


def stalls(gaps: Array) -> bool:
    """Whether most stay over a quarter of a turn away, though they are pulled.

    Unlike rates leave no gap that wide standing. A stimulus too strong to act linearly may.
    """
    if len(gaps) < STALLED_CYCLES * GAPS_A_CYCLE:
        return False
    away = _distances(gaps, STALLED_CYCLES)
    stays = (away.min(axis=0) > np.pi / 2) & (away[-1] > away[0] - NEARER)
    moved = np.abs(gaps[-1] - gaps[-STALLED_CYCLES * GAPS_A_CYCLE])
    stays &= moved < np.pi / 2  # or it is slipping
    return bool(np.mean(stays & (np.sin(away).mean(axis=0) > GRIP)) > 0.5)


def is_near(gaps: Array) -> bool:
    """Whether all were within an eighth of a turn, in the last two cycles."""
    return len(gaps) >= 2 * GAPS_A_CYCLE and bool(_distances(gaps, 2).max() < np.pi / 4)


def _flips(gaps: Array) -> bool:
    if len(gaps) < (count := FLIPPING_CYCLES * GAPS_A_CYCLE):
        return False
    means = sliding_window_view(gaps[-count:], GAPS_A_CYCLE, axis=0).mean(axis=2)  # no ripple
    swings = means - means.mean(axis=0)
    earlier, later = (np.mean(half**2) for half in np.array_split(swings, 2))
    flipped = np.mean(swings[GAPS_A_CYCLE:] * swings[:-GAPS_A_CYCLE]) < FLIPPED * swings.var()
    return bool(flipped and later > max(WIDE**2, MIN_KEPT_VARIANCE * earlier))


def rings(gaps: Array) -> bool:
    if _flips(gaps):
        return True
    for cycles in CYCLES:
        if len(gaps) < (count := cycles * GAPS_A_CYCLE):
            break
        swings = gaps[-count:] - gaps[-count:].mean(axis=0)
        earlier, later = swings.reshape(2, count // 2, -1).var(axis=1).max(axis=1)
        if later < max(MIN_AMPLITUDE**2 / 2, MIN_KEPT_VARIANCE * earlier):
            continue
        waves = np.fft.rfft(swings, PADDING * count, axis=0)[
            : round(MAX_FREQUENCY * PADDING * cycles)
        ]
        power = np.abs(waves) ** 2
        peak = power[PADDING * MIN_SWINGS + power[PADDING * MIN_SWINGS :].sum(1).argmax()]
        if (
            peak.max() > (MIN_AMPLITUDE * count / 2) ** 2
            and PADDING * peak.sum() > MIN_SINE_SHARE * power.sum()
        ):
            return True
    return False
