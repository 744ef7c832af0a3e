"""How a push changes a band's amplitude A and phase θ, from a recording with a random stimulus.

    dA/dt = R(θ)·u − κ(A − Ā),    dθ/dt = ω + Z(θ)·u

A band-pass smears each effect over time, to before its cause too. So the stimulus goes through the
same filter, and the equations then hold between the two. The filter is a Hann window about ω, since
a Butterworth's ringing at a trial's ends would outweigh a small response.

A stimulus may also leak straight into the signal. That ends when the stimulus does, and so is told
from a response, which lasts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter, oaconvolve

from controller.arrays import Array
from controller.outliers import outlier_limit
from trainer.recording import Recording

MIN_PERIODS = 3  # in the window. A whole number of them shuts out the baseline and the harmonics
# Times are in halves of the window, in each of which the envelope takes one new value.
SAMPLES = 8  # kept in each such time,
ROW = 4  # of which so many make one row of the regressions
DECAYS = np.geomspace(0.02, 1.5, 10)  # the κ tried. A faster one could not be told from a leak
BLOCKS = 24  # of rows, which are resampled for the errors
MIN_ROWS = 4 * BLOCKS
# Where the rhythm changes with over this many times its usual power, as when it first builds up,
# the rows count for less. That power is a mean over so many rows.
SURGE, SURGE_ROWS = 2.0, 9
RESAMPLES = 200
MAX_INPUTS = 16  # the work grows with their cube
LEAK_PASSES = 4  # a large leak bends θ, so it is taken out and the fit repeated
# A large leak that lags, as through an amplifier's filter, can mimic a response of up to its own
# slope across the band. This share of that slope counts as an error, so it never passes as sure.
LEAK_ERROR = 0.3
HARMONICS = 5  # are fitted. R keeps the first, since only that acts once the rhythm is small
LOOKS, LOOKS_A_PERIOD = 12, 8  # into the past, to see whether a stimulus is random
MAX_LOOKS = 20_000
PREDICTABLE = 0.1  # of its variance, beyond chance: then it is not


@dataclass(frozen=True)
class AmplitudeFit:
    """R(θ) = Re(`waves`·e^{iθ}), in the first channel's unit per unit of input and of time."""

    waves: Array  # complex [inputs]
    phase_errors: Array  # [inputs]: the standard error of its angle, in radians, up to π
    size_errors: Array  # [inputs]: and of its size, as a share, up to 1
    # Complex [inputs]: an input e^{iνt} in the band adds about `pushes`/2i(ν − ω) + `leaks` to the
    # signal, whatever the rhythm's phase.
    pushes: Array
    leaks: Array


@dataclass(frozen=True)
class BandPhaseFit:
    """Z(θ) = Re Σ `waves`[k]·e^{ikθ}, at the rhythm's mean amplitude."""

    waves: Array  # complex [HARMONICS + 1, inputs]
    errors: Array  # [inputs]: rms, in Z's unit
    gain_errors: Array  # [inputs]: of ⟨Ẑ·Z⟩/⟨Ẑ·Ẑ⟩, up to 1
    mean_errors: Array  # [inputs]: of Z's mean


class Unlearnable(Exception):
    """Says why."""


@dataclass(frozen=True)
class _Filter:
    turn: float  # ω·dt
    half: float  # of the window, in samples
    stride: int

    def kept(self, count: int) -> Array:
        """The places, among so many samples, of those that `slow` gives."""
        return np.arange(int(self.half), count - int(self.half), self.stride)

    def slow(self, values: Array) -> Array:
        """Of [samples, n]."""
        window = 1 + np.cos(math.pi / self.half * np.arange(-int(self.half), int(self.half) + 1))
        passed = oaconvolve(values, window[:, None] / window.sum(), "valid", axes=0)
        return np.asarray(passed[:: self.stride])


class _Baseband:
    """One trajectory's band. Complex signals are divided by e^{iωt}, and so change slowly."""

    def __init__(self, x: Array, u: Array, band: _Filter):
        u = u - u.mean(axis=0)
        self.stimulus = u = (u + np.vstack([u[:1], u[:-1]])) / 2  # at the samples, not between
        back = np.exp(-1j * band.turn * np.arange(len(x)))[:, None]
        slow = band.slow(np.column_stack([2 * (x[:, 0] - x[:, 0].mean()), u]) * back)
        self.signal, self.pushes = slow[:, 0], slow[:, 1:]  # the stimulus's part near +ω
        slopes = np.gradient(self.pushes, axis=0)  # for a leak that lags
        self.leaks = np.hstack([self.pushes, slopes, np.gradient(slopes, axis=0)])


class _View:
    """A trajectory as seen from its rhythm's own phase θ, with `leaks` taken out of the signal."""

    def __init__(self, own: _Baseband, leaks: Array, harmonics: list[int], band: _Filter):
        signal, count = own.signal - own.leaks @ leaks, len(own.stimulus)
        self.size, self.lag = np.abs(signal), np.unwrap(np.angle(signal))  # A, and θ − ωt
        kept, everywhere = band.kept(count), np.arange(count)
        phases = (np.interp(everywhere, kept, self.lag) + band.turn * everywhere)[:, None]
        back = np.exp(-1j * self.lag)[:, None]
        others = [band.slow(own.stimulus * np.exp(-1j * k * phases)) for k in harmonics]
        # [samples, k, inputs]: the slow part of u·e^{−ikθ}, for k = 1 and then the `harmonics`
        self.pushes, self.leaks = np.stack([own.pushes * back, *others], axis=1), own.leaks * back
        self.ripple = np.exp(1j * phases[kept])  # the wave's second harmonic shows so in A and θ


def _parts(values: Array) -> Array:
    """Real columns whose coefficients, viewed as complex c, mean Re(c·values)."""
    return np.ascontiguousarray(values.conj()).view(float)


def _lasting(pushes: Array, decay: float, step: float) -> Array:
    """∫ e^{−decay·(t − s)} pushes(s) ds, by the trapezoid rule."""
    kept = math.exp(-decay * step)
    return np.asarray(lfilter([step / 2, kept * step / 2], [1, -kept], pushes, axis=0))


def _block_sums(tables: Sequence[Array]) -> Array:
    """[BLOCKS, columns, columns], of tables whose last column is to be explained."""
    rows = np.concatenate(tables)
    powers = uniform_filter1d((rows[:, -1] - np.median(rows[:, -1])) ** 2, SURGE_ROWS)
    usual = outlier_limit(powers, SURGE, 1e-200)
    weights = usual / np.maximum(powers, usual)
    rows = (rows - np.average(rows, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    return np.array([block.T @ block for block in np.array_split(rows, BLOCKS)])


def _regress(sums: Array, rows: int) -> tuple[Array, Array]:
    """The coefficients of the best of the candidates [n, BLOCKS, columns, columns].

    They are [1 + RESAMPLES, columns − 1]: of all blocks, and then of resampled ones, which each
    choose their own candidate. With them come the textbook's variances, since resampling is blind
    to columns that no data tell apart.
    """
    draws = np.random.default_rng(0).multinomial(BLOCKS, [1 / BLOCKS] * BLOCKS, RESAMPLES)
    sizes = np.sqrt(np.einsum("nbcc->nc", sums)) + 1e-100
    scaled = sums / sizes[:, None, :, None] / sizes[:, None, None, :]
    ridge = 1e-9 * np.eye(sums.shape[2] - 1)  # an input may be constant, or the same as another
    found = []
    for weights in [np.ones(BLOCKS), *draws]:
        grams = np.tensordot(weights, scaled, (0, 1))
        solved = np.linalg.solve(grams[:, :-1, :-1] + ridge, grams[:, :-1, -1:])[..., 0]
        left = grams[:, -1, -1] - np.sum(solved * grams[:, -1, :-1], axis=1)
        best = int(np.argmin(left))
        found.append((best, solved[best] * sizes[best, -1] / sizes[best, :-1], left[best]))
    best, _, left = found[0]
    spread = np.diag(np.linalg.inv(scaled[best].sum(axis=0)[:-1, :-1] + ridge))
    textbook = spread * left / max(rows - len(ridge), 1) * (sizes[best, -1] / sizes[best, :-1]) ** 2
    return np.array([coefficients for _, coefficients, _ in found]), textbook


def _fit_amplitude(views: Sequence[_View], decays: Array, step: float) -> tuple[Array, Array]:
    """As from `_regress`, but complex: first for the first harmonic, then for the leaks."""
    pairs = [np.column_stack([own.size[ROW:], own.size[:-ROW]]) for own in views]
    memory = np.corrcoef(np.concatenate(pairs).T)[0, 1]  # a row keeps only what is new in it
    candidates = []
    for decay in decays:
        tables = []
        for own in views:
            lasting = _lasting(own.pushes, decay, step)
            effects = np.hstack([lasting[:, 0], own.leaks, own.ripple, *lasting.swapaxes(0, 1)[1:]])
            table = np.column_stack([_parts(effects), own.size])[::ROW]
            tables.append(table[1:] - memory * table[:-1])
        candidates.append(_block_sums(tables))
    coefficients, variances = _regress(np.array(candidates), sum(map(len, tables)))
    return coefficients.view(complex), (variances[::2] + variances[1::2]) / 2


def _errors(waves: Array, draws: Array, textbook: Array, mimicked: Array) -> tuple[Array, Array]:
    """Of the angles of `waves` [inputs], and of their sizes as shares."""
    sizes = np.abs(waves) + 1e-100
    moves = np.array([np.angle(draws * waves.conj()), np.abs(draws) / sizes - 1])
    errors = np.maximum(np.sqrt(np.mean(moves**2, axis=1)), np.sqrt(textbook) / sizes)
    angles, shares = np.hypot(errors, mimicked / sizes)
    return np.minimum(angles, math.pi), np.minimum(shares, 1)


def _phase_table(own: _View, decay: float, step: float) -> Array:
    """Changes over each row: of ∫u·e^{−ikθ}dt for k from 0, of what does not last, and of θ."""
    *waves, mean = _lasting(own.pushes, 0, step).swapaxes(0, 1)
    passing = [_lasting(own.pushes[:, 0], decay, step), own.leaks, own.ripple]
    table = np.column_stack([mean.real, _parts(np.hstack([*waves, *passing])), own.lag])
    return np.diff(table[::ROW], axis=0)


def _fit_phase(views: Sequence[_View], decays: Array, step: float) -> BandPhaseFit:
    size = np.concatenate([np.minimum(own.size[ROW::ROW], own.size[:-ROW:ROW]) for own in views])
    weights = size / size.mean()  # a small rhythm's phase is loose, and a push moves it further
    candidates = []
    for decay in decays:
        rows = np.concatenate([_phase_table(own, decay, step) for own in views])
        rows[:, -1] = weights * (rows[:, -1] - np.average(rows[:, -1], weights=weights))
        candidates.append(_block_sums([rows]))
    fits, textbook = _regress(np.array(candidates), len(size))
    inputs = views[0].pushes.shape[2]
    # Scaled so that a column's squares add up to its mean square over the cycle.
    norms = np.sqrt([1, *[0.5] * (2 * HARMONICS)])[:, None]

    def by_input(values: Array) -> Array:
        pairs = values[inputs : inputs * len(norms)].reshape(HARMONICS, inputs, 2).swapaxes(1, 2)
        return norms * np.vstack([values[:inputs], pairs.reshape(-1, inputs)])

    found, *draws = map(by_input, fits)
    power, moves = np.sum(found**2, axis=0) + 1e-200, np.array(draws) - found
    variances = np.maximum(np.mean(moves**2, axis=0), by_input(np.sqrt(textbook)) ** 2)
    noise = variances.sum(axis=0)
    left_out = np.sum(found[-4:] ** 2, axis=0)  # higher harmonics may hold as much as the last two
    errors = np.sqrt(noise + left_out + weights.var() * power)
    along = np.sqrt(np.mean(np.sum(moves * found, axis=1) ** 2, axis=0))
    gain_errors = np.minimum(np.hypot(along, noise), power) / power
    waves = fits[0, inputs : inputs * len(norms)].view(complex).conj().reshape(HARMONICS, inputs)
    return BandPhaseFit(np.vstack([found[0], waves]), errors, gain_errors, np.sqrt(variances[0]))


def _fit_linear(stretches: Sequence[_Baseband], step: float) -> tuple[Array, Array]:
    """`pushes` and `leaks`, from dz/dt = λ·z + push·u + leak·du/dt."""
    inputs, tables = stretches[0].pushes.shape[1], []
    for own in stretches:
        rates = np.gradient(np.column_stack([own.pushes, own.signal]), step, axis=0)
        tables.append(np.column_stack([own.signal, own.pushes, rates]))
    rows = np.concatenate(tables)
    sizes = np.sqrt(np.mean(np.abs(rows[:, :-1]) ** 2, axis=0)) + 1e-100
    found = np.linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1])[0] / sizes
    leaks = found[1 + inputs :]
    return found[1 : 1 + inputs] + found[0] * leaks, leaks / 2


def _follows_signal(trajectories: Sequence[Array], stimuli: Sequence[Array], turn: float) -> bool:
    """Whether the signal's past predicts an input, beyond what the inputs' own past does.

    That is so in a closed loop, and even a sham would then seem to act.
    """
    stride, inputs = max(round(math.tau / turn / LOOKS_A_PERIOD), 1), stimuli[0].shape[1]
    windows = []
    for x, u in zip(trajectories, stimuli, strict=True):
        held = u[: len(u) // stride * stride].reshape(-1, stride, inputs)
        # At each look: the sample, the stimulus just before it, and its mean until the next.
        looks = np.column_stack(
            [x[stride::stride, 0][: len(held) - 1], held[:-1, -1], held[1:].mean(axis=1)]
        )
        windows.append(sliding_window_view(looks, LOOKS + 1, axis=0))
    rows = np.concatenate(windows)
    rows = rows[:: len(rows) // MAX_LOOKS + 1]
    rows = (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-100)
    lasts, means = rows[:, 1:-inputs], rows[:, -inputs:]
    now, own_past = means[:, :, -1], np.dstack([lasts, means[:, :, :-1]]).reshape(len(rows), -1)
    alone, helped = (
        np.mean((now - past @ np.linalg.lstsq(past, now)[0]) ** 2, axis=0) + 1e-9
        for past in (own_past, np.hstack([own_past, rows[:, 0]]))
    )
    return bool(np.any(1 - helped / alone > PREDICTABLE + 3 * LOOKS / len(rows)))


def learn_responses(
    recording: Recording, edges: Sequence[float], omega: float
) -> tuple[AmplitudeFit, BandPhaseFit]:
    inputs, turn = len(recording.inputs), omega * recording.dt
    if inputs > MAX_INPUTS:
        raise Unlearnable(f"there are more than {MAX_INPUTS} inputs")
    half = max(round(omega / math.pi / (edges[1] - edges[0])), MIN_PERIODS) * math.pi / turn
    band = _Filter(turn, half, stride=max(round(half / SAMPLES), 1))
    step, width = band.stride * recording.dt, 1 / (half * recording.dt)
    shortest = 2 * half + 2 * ROW * band.stride + 2
    pairs = zip(recording.trajectories, recording.stimuli, strict=True)
    long = [(x, u) for x, u in pairs if len(x) > shortest]
    stretches = [_Baseband(x, u, band) for x, u in long]
    if sum((len(own.signal) - 1) // ROW for own in stretches) < MIN_ROWS:
        raise Unlearnable("the recording, or each of its trials, is too short")
    if _follows_signal([x for x, _ in long], [u for _, u in long], turn):
        raise Unlearnable("the stimulus follows the rhythm, and is not random")
    leaks = np.zeros(stretches[0].leaks.shape[1], complex)
    for passes_left in range(LEAK_PASSES, -1, -1):
        harmonics = [] if passes_left else [*range(2, HARMONICS + 1), 0]
        views = [_View(own, leaks, harmonics, band) for own in stretches]
        found, textbook = _fit_amplitude(views, DECAYS * width, step)
        leaks += found[0, inputs : inputs + len(leaks)]
    waves = found[:, :inputs].conj()
    mimicked = LEAK_ERROR * np.abs(leaks[inputs : 2 * inputs]) * step * width**2
    errors = _errors(waves[0], waves[1:], textbook[:inputs], mimicked)
    amplitude = AmplitudeFit(waves[0], *errors, *_fit_linear(stretches, step))
    return amplitude, _fit_phase(views, DECAYS * width, step)
