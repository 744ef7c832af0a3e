"""A loop that sees its own push late overshoots again and again, at one steady pace."""

import numpy as np

from controller.arrays import Array

GAPS_A_CYCLE = 4
CYCLES = (16, 24, 32, 48)  # looked back over. The longer ones show the swing of a long delay
LATELY = 12 * GAPS_A_CYCLE
FEWEST_SWINGS = 3  # in a look back
FASTEST = 0.7  # swings a cycle. Anything faster is the ripple of a reading within its cycle
SMALLEST = 0.15  # rad, either way. Noise keeps up smaller swings in a loop that has settled
STEADY = 0.85  # of the gaps' variance: the share of one sine. Noise spreads its own more widely
LASTING = 0.5  # of the first half's variance: a swing that keeps less is settling by itself
PADDING = 4  # so that some frequency of the spectrum is near that sine's


def slips(gaps: Array) -> bool:
    """Whether one is losing whole turns. `gaps` are [time, oscillators], unwrapped."""
    return bool(np.abs(gaps[-1] - gaps[-LATELY:][0]).max() > 1.5 * np.pi)


def holds(gaps: Array) -> bool:
    """Whether all have lately stayed within a quarter of a turn."""
    return len(gaps) >= LATELY and bool(np.ptp(gaps[-LATELY:], axis=0).max() < np.pi / 2)


def rings(gaps: Array) -> bool:
    for cycles in CYCLES:
        if len(gaps) < (count := cycles * GAPS_A_CYCLE):
            break
        swings = gaps[-count:] - gaps[-count:].mean(axis=0)
        earlier, later = swings.reshape(2, count // 2, -1).var(axis=1).max(axis=1)
        if later < max(SMALLEST**2 / 2, LASTING * earlier):
            continue
        waves = np.fft.rfft(swings, PADDING * count, axis=0)[: round(FASTEST * PADDING * cycles)]
        power = np.abs(waves) ** 2
        peak = power[PADDING * FEWEST_SWINGS + power[PADDING * FEWEST_SWINGS :].sum(1).argmax()]
        if peak.max() > (SMALLEST * count / 2) ** 2 and PADDING * peak.sum() > STEADY * power.sum():
            return True
    return False
