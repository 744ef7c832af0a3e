"""Mains hum is more regular than any rhythm. Find it, remove it, and tell a rhythm from it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import uniform_filter1d
from scipy.signal import periodogram
from scipy.signal.windows import hann

from controller.arrays import Array
from controller.errors import option
from controller.outliers import outlier_limit
from controller.probe.hum import MAINS, TOLERANCE
from trainer.recording import Recording
from trainer.rhythm.blocks import MAX_BLOCK, blockwise
from trainer.rhythm.cycles import FAINT, CycleSet, log_ratio
from trainer.rhythm.evidence import fundamental_share
from trainer.rhythm.passband import Passband
from trainer.rhythm.result import duration
from trainer.rhythm.signal import spread
from trainer.rhythm.spectrum import SEGMENT_PERIODS, BandPeak, peak_in, peak_offsets

SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6}
MIN_CYCLES, SURVEY_CYCLES = 20, 500  # of the mains, in one spectrum
LINE_HEIGHT = 30  # times the median power beside it, which noise reaches with a chance of 2**-30
BLOCK_CYCLES = 25  # of the mains, over which hum is taken to be steady
NOTCH = 1.25 / BLOCK_CYCLES  # of the frequency: a rhythm this near is partly removed with the hum
HARMONICS, ALIASES = 30, 5  # the highest that are removed, below and above the Nyquist frequency
HUM_TRACE = 0.1  # of the hum's size: the most that its removal leaves, if it wavers
AT_ONCE = 200_000  # samples, which bounds the memory
SPIKE = 4  # times the median size: beyond this a sample belongs to a spike
# Of the mains. A fit this long takes little of a rhythm with it, but follows no hum that wavers.
STEADY_CYCLES = 8 * BLOCK_CYCLES


def mains_periods(recording: Recording) -> list[list[float]]:
    """For each kind of mains, the periods in samples at which its hum may show."""
    unit = SECONDS.get(recording.time_unit or "s")
    # A notch filter leaves only harmonics, and lamps flicker at the second.
    periods = [[1 / (k * hertz * unit) for k in (1, 2, 3)] for hertz in MAINS if unit]
    if not recording.time_unit:  # it may be ms, but many a model has a period of 5 to 10
        periods += [[1000 / hertz] for hertz in MAINS]
    return [[period / recording.dt for period in own] for own in periods]


def _aliased(frequencies: Array | float) -> Array:
    return np.abs(frequencies - np.round(frequencies))


def _high_passed(x: Array, period: float) -> Array:
    return x - uniform_filter1d(x, max(round(period), 3), axis=0, output=float)


def _without_spikes(x: Array) -> Array:
    limit = outlier_limit(x, SPIKE)
    return x.clip(-limit, limit)


@dataclass(frozen=True)
class Hum:
    """A narrow line at the frequency of the `mains`, or at a harmonic. Both are cycles a sample."""

    frequency: float
    mains: float
    height: float  # over the power beside it
    example: Array  # [samples] of the channel where the line stands out most

    def is_harmonic_of(self, cycles: CycleSet) -> bool:
        """If a rhythm made this line, its next lower harmonics are lines about as strong."""
        order = self.frequency * cycles.period
        # Without a fundamental, the cycles are multiples of the hum's, or its beats with a rhythm.
        if order < 1.5 or fundamental_share(cycles) < 0.01:
            return False
        frequencies, power = periodogram(self.example, cycles.period, "hann", 2 * len(self.example))
        below = order - frequencies
        line, lower = power[np.abs(below) < 0.5], power[(below > 0.5) & (below < 2.5)]
        peak = lower.max(initial=0)
        return bool(10 * peak > line.max(initial=0) and peak > LINE_HEIGHT * np.median(lower))

    def is_near(self, cycles: CycleSet) -> bool:
        return bool(log_ratio(cycles.period, 1 / self.frequency) < NOTCH)

    def may_have_left(self, cycles: CycleSet) -> bool:
        """Hum that wavers leaves a trace at its own frequency, and fainter ones above."""
        faster = cycles.period * self.frequency < 1
        return self.is_near(cycles) or (faster and cycles.usual_size < 2 * FAINT)

    def removed_from(self, x: Array, cycles: int = BLOCK_CYCLES) -> Array:
        """Fit the harmonics in overlapping blocks, as EEGLAB's CleanLine does, ignoring spikes."""
        margin = round(cycles / self.mains)

        def cleaned(channels: Array) -> Array:
            return blockwise(lambda part: self._removed_from(part, cycles), channels.T, margin).T

        return blockwise(cleaned, x.T, width=min(len(x), 4 * margin)).T

    def _removed_from(self, x: Array, cycles: int) -> Array:
        mains = self.mains
        lines = mains * np.arange(1, HARMONICS + 1)
        # An alias far below the mains frequency could fall on the rhythm.
        folded = (lines < (ALIASES + 0.5) * mains) & (_aliased(lines) > mains / 3)
        size = min(len(x), round(cycles / mains))
        angles = math.tau * np.outer(np.arange(size), lines[(lines < 0.5) | folded])
        waves, window = np.hstack([np.cos(angles), np.sin(angles)]), hann(size + 2)[1:-1, None]
        taper, passed = np.sqrt(window), _high_passed(waves, 1 / mains)
        solver = np.linalg.pinv(passed * taper, rcond=1e-3) * taper.T
        hum, weights = np.zeros(x.shape), np.zeros((len(x), 1))
        starts = spread(len(x) - size + 1, math.ceil(2 * len(x) / size))
        for some in np.array_split(starts, min(len(starts), 1 + x.size // AT_ONCE)):
            blocks = _high_passed(np.hstack([x[start : start + size] for start in some]), 1 / mains)
            sizes = solver @ _without_spikes(blocks)
            for _ in range(2):
                sizes += solver @ _without_spikes(blocks - passed @ sizes)
            for start, fit in zip(some, np.hsplit(waves @ sizes, len(some)), strict=True):
                hum[start : start + size] += window * fit
                weights[start : start + size] += window
        return (x - hum / weights).astype(np.result_type(x, np.float32))


def _line(trajectories: list[Array], period: float, harmonic: int) -> Hum | None:
    enough = np.clip(AT_ONCE, MIN_CYCLES * period, SURVEY_CYCLES * period)
    size = min(max(map(len, trajectories)), math.ceil(enough))
    if size < MIN_CYCLES * period or _aliased(1 / period) < 0.5 / period:
        return None
    parts = [x[k : k + size] for x in trajectories for k in range(0, len(x) - size + 1, size)]
    channels = spread(parts[0].shape[1], MAX_BLOCK // size + 1)
    parts = [parts[k][:, channels] for k in spread(len(parts), 4)]
    survey = [_without_spikes(_high_passed(part, period)) for part in parts]
    frequencies, power = periodogram(
        np.array(survey), window="hann", nfft=next_fast_len(2 * size), axis=1
    )
    power = power.mean(axis=0)
    off = np.abs(frequencies - _aliased(1 / period)) * period
    reach = 3 * max(TOLERANCE, period / size)  # of a line's own skirts
    near, beside = np.flatnonzero(off < reach), power[(off > reach) & (off < 3 * reach)]
    # Rounding errors make lines too, where there is no noise.
    floor = np.median(beside, axis=0) + 1e-5 * power.max(axis=0) + 1e-300
    heights = power[near].max(axis=0) / floor
    best = heights.argmax()
    peak = near[power[near, best].argmax()].clip(1, len(power) - 2)
    seen = (peak + peak_offsets(np.log(power[:, best] + 1e-300), peak)) * frequencies[1]
    frequency = float(seen if period > 2 else 1 - seen)
    if heights[best] < LINE_HEIGHT or abs(frequency * period - 1) > TOLERANCE:
        return None
    return Hum(frequency, frequency / harmonic, heights[best], parts[0][:, best])


def find_hum(recording: Recording) -> list[Hum]:
    """The lowest line of each kind of mains that has one, the highest first."""
    found = []
    for periods in mains_periods(recording):
        lines = (_line(recording.trajectories, own, k) for k, own in enumerate(periods, 1))
        found.append(next(filter(None, lines), None))
    return sorted(filter(None, found), key=lambda hum: -hum.height)


def only_hum(recording: Recording, period: float) -> str:
    """The refusal. `period` is in samples."""
    rounded = float(f"{period * recording.dt:.4g}")
    return (
        f"{recording.name} shows mains hum, of period {duration(recording, period)}, and no rhythm "
        "that can be told from it.\nCheck the electrodes and their ground. If your oscillator does "
        f"run at that rate, say so with {option('period', rounded)}."
    )


def hum_warnings(recording: Recording, cycles: CycleSet | None, hum: Hum | None) -> list[str]:
    warnings, taken = [], hum and cycles and hum.is_near(cycles)
    if hum and not taken:
        warnings.append(
            f"Ignored mains hum, of period {duration(recording, 1 / hum.frequency)}, in the search "
            f"for the rhythm. If it is the rhythm, choose it with {option('period')}."
        )
    aliases = 1 / _aliased(hum.mains * np.arange(1, 2 * ALIASES)).clip(1e-9) if hum else []
    suspects = np.concatenate([aliases, *mains_periods(recording)])
    steady = cycles and cycles.variation < NOTCH
    if cycles and (taken or (steady and any(log_ratio(suspects, cycles.period) < TOLERANCE))):
        warnings.append(
            f"The rhythm may be mains hum, which shows at {duration(recording, cycles.period)} "
            "too. Train on it only if you know that it is your oscillator."
        )
    return warnings


def is_hum(frequency: float, lines: list[Hum]) -> bool:
    """Whether that many cycles a sample are too near a harmonic of the mains to be told from it."""
    harmonics = (line.mains * max(round(frequency / line.mains), 1) for line in lines)
    return any(log_ratio(each, frequency) < NOTCH for each in harmonics)


def without_hum(lines: list[Hum], trajectories: list[Array], cycles: int) -> list[Array]:
    for line in lines:
        trajectories = [line.removed_from(x, cycles) for x in trajectories]
    return trajectories


def _survey(signals: list[Array], band: Passband) -> list[Array]:
    """Pieces from all over, which are enough to weigh the hum against the rhythm."""
    size = max(MAX_BLOCK // 8, SEGMENT_PERIODS * band.ringing)
    pieces = [piece for x in signals for piece in np.array_split(x, max(len(x) // size, 1))]
    wanted = math.ceil(len(pieces) * 8 * size / sum(map(len, pieces)))
    return [pieces[k] for k in spread(len(pieces), wanted)]


def peak_under(
    lines: list[Hum], peak: BandPeak, signals: list[Array], band: Passband
) -> tuple[BandPeak | None, int]:
    """What is left of the band's `peak` without hum, and the cycles of the mains to fit hum over.

    Those are 0 if the hum may stay in.
    """
    if not lines:
        return peak, 0
    signals = _survey(signals, band)
    rests = without_hum(lines, signals, BLOCK_CYCLES)
    hum, rest = (
        math.hypot(*(np.linalg.norm(band.analytic(x)) for x in parts))
        for parts in ([x - own for x, own in zip(signals, rests, strict=True)], rests)
    )
    if hum < HUM_TRACE * rest and not is_hum(peak.frequency, lines):  # it hardly moves the phase
        return peak, 0
    steadily = without_hum(lines, signals, STEADY_CYCLES)
    # Each removal can leave a false peak: one between its notches, and the other at the line.
    if not ((left := peak_in(rests, band)) and peak_in(steadily, band)):
        return None, 0
    # Hum that wavers leaves a trace. An oscillator that was taken for hum leaves more.
    if rest < (1 if is_hum(left.frequency, lines) else HUM_TRACE) * hum:
        return None, 0
    return left, BLOCK_CYCLES if hum > rest else STEADY_CYCLES
