"""A loop that sees its own push late overshoots again and again, at one steady pace."""

import numpy as np

from controller.arrays import Array

GAPS_A_CYCLE = 4
CYCLES = (16, 48)  # looked back over. The longer shows the slow swing of a long delay
FEWEST_SWINGS = 3  # in that time
FASTEST = 0.7  # swings a cycle. Anything faster is the ripple of a reading within its cycle
SMALLEST = 0.1  # rad, either way
STEADY = 0.8  # of the gaps' variance: the share of one sine. Noise spreads its own more widely
PADDING = 4  # so that some frequency of the spectrum is near that sine's


def slips(gaps: Array) -> bool:
    """Whether one has lately lost most of a turn. `gaps` are [time, oscillators], unwrapped."""
    recent = gaps[-CYCLES[0] * GAPS_A_CYCLE :]
    return bool(np.abs(recent[-1] - recent[0]).max() > 1.5 * np.pi)


def rings(gaps: Array) -> bool:
    for cycles in CYCLES:
        if len(gaps) < (count := cycles * GAPS_A_CYCLE):
            break
        swings = gaps[-count:] - gaps[-count:].mean(axis=0)
        if np.abs(swings).max() < SMALLEST:
            continue
        waves = np.fft.rfft(swings, PADDING * count, axis=0)[: round(FASTEST * PADDING * cycles)]
        power = np.abs(waves) ** 2
        peak = power[PADDING * FEWEST_SWINGS :][power[PADDING * FEWEST_SWINGS :].sum(1).argmax()]
        if peak.max() > (SMALLEST * count / 2) ** 2 and PADDING * peak.sum() > STEADY * power.sum():
            return True
    return False
