"""Mains hum that reaches a band: what to leave out of its phase, and whether a rhythm is left."""

import math

import numpy as np

from controller.arrays import Array
from trainer.rhythm.band.passband import Passband
from trainer.rhythm.band.spectrum import SEGMENT_PERIODS, Peak, peak_in
from trainer.rhythm.blocks import MAX_BLOCK
from trainer.rhythm.cycles import log_ratio
from trainer.rhythm.interference import BLOCK_CYCLES, HUM_TRACE, NOTCH, Hum
from trainer.rhythm.result import Stretch
from trainer.rhythm.signal import spread

# Of the mains. A fit this long takes little of a rhythm with it, but follows no hum that wavers.
STEADY_CYCLES = 8 * BLOCK_CYCLES


def is_hum(frequency: float, lines: list[Hum]) -> bool:
    """Whether that many cycles a sample are too near a harmonic of the mains to be told from it."""
    mains = [line.frequency / line.harmonic for line in lines]
    harmonics = [each * max(round(frequency / each), 1) for each in mains]
    return any(log_ratio(each, frequency) < NOTCH for each in harmonics)


def first_channel(trajectories: list[Array], clean: list[Stretch]) -> list[Array]:
    return [trajectories[own.trajectory][own.start : own.stop, :1] for own in clean]


def without(lines: list[Hum], trajectories: list[Array], cycles: int) -> list[Array]:
    for line in lines:
        trajectories = [line.removed_from(x, cycles) for x in trajectories]
    return trajectories


def _survey(signals: list[Array], band: Passband) -> list[Array]:
    """Pieces from all over, which are enough to weigh the hum against the rhythm."""
    size = max(MAX_BLOCK // 8, SEGMENT_PERIODS * band.ringing)
    pieces = [piece for x in signals for piece in np.array_split(x, max(len(x) // size, 1))]
    wanted = math.ceil(len(pieces) * 8 * size / sum(map(len, pieces)))
    return [pieces[k] for k in spread(len(pieces), wanted)]


def rhythm_under(lines: list[Hum], signals: list[Array], band: Passband) -> tuple[Peak | None, int]:
    """The band's peak, if it has one but for hum, and the cycles of the mains to fit hum over.

    Those are 0 if the hum may stay in.
    """
    if not ((peak := peak_in(signals, band)) and lines):
        return peak, 0
    signals = _survey(signals, band)
    rests = without(lines, signals, BLOCK_CYCLES)
    hum, rest = (
        math.hypot(*(np.linalg.norm(band.analytic(x)) for x in parts))
        for parts in ([x - own for x, own in zip(signals, rests, strict=True)], rests)
    )
    if hum < HUM_TRACE * rest and not is_hum(peak.frequency, lines):  # it hardly moves the phase
        return peak, 0
    steadily = without(lines, signals, STEADY_CYCLES)
    # Each removal can leave a false peak: one between its notches, and the other at the line.
    if not ((peak := peak_in(rests, band)) and peak_in(steadily, band)):
        return None, 0
    # Hum that wavers leaves a trace. An oscillator that was taken for hum leaves more.
    if rest < (1 if is_hum(peak.frequency, lines) else HUM_TRACE) * hum:
        return None, 0
    return peak, BLOCK_CYCLES if hum > rest else STEADY_CYCLES
