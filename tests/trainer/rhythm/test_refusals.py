import numpy as np
import pytest
from scipy import signal

from controller.errors import PhasesyncError
from tests.trainer.rhythm.signals import (
    TAU,
    WAVES,
    integrate,
    lifelike,
    lorenz,
    recording_of,
    ringing,
    rossler,
    slow_noise,
    wandering_phase,
)
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording
from trainer.rhythm.finding import find_rhythm


def refusal(recording):
    with pytest.raises(PhasesyncError) as raised:
        find_rhythm(recording).require_trainable()
    return str(raised.value)


def band_noise(random, low, high, samples=6000):
    sections = signal.butter(2, [low, high], "band", output="sos")
    return signal.sosfilt(sections, random.standard_normal(samples))


NOT_RHYTHMS = {
    "random walk": lambda random: [np.cumsum(random.standard_normal((6000, 2)), axis=0)],
    "many walks": lambda random: np.cumsum(random.standard_normal((100, 300, 2)), axis=1),
    "white noise": lambda random: [random.standard_normal(6000)],
    "smooth noise": lambda random: [slow_noise(random, 6000, 30)],
    "an octave of noise": lambda random: [band_noise(random, 0.04, 0.08)],
    "random spikes": lambda random: [signal.lfilter([1], [1, -0.7], random.random(6000) < 0.02)],
    "constant": lambda random: [np.ones(500)],
    "ramp": lambda random: [np.arange(500.0)],
    "one sample": lambda random: [np.ones(1)],
}


@pytest.mark.parametrize("kind", NOT_RHYTHMS)
def test_what_has_no_rhythm_is_refused(kind):
    assert "no rhythm" in refusal(recording_of(NOT_RHYTHMS[kind](np.random.default_rng(0))))


def test_a_narrow_resonance_is_accepted_with_a_warning():
    rhythm = find_rhythm(recording_of([band_noise(np.random.default_rng(0), 0.075, 0.085)]))
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(25, rel=0.03)
    assert "waxes and wanes" in rhythm.warnings[-1]


@pytest.mark.parametrize(
    ("decay", "count", "cycles"), [(0.02, 1, 80), (0.3, 1, 80), (0.3, 10, 20), (0.02, 150, 3)]
)
def test_ringing_is_refused(decay, count, cycles):
    random = np.random.default_rng(1)
    times = np.arange(40 * cycles) / 40
    starts = random.uniform([0.5, 0], [1.5, TAU], (count, 2))
    states = np.array([ringing(times, decay, *start) for start in starts])
    assert "dies out" in refusal(
        recording_of(states + 0.005 * random.standard_normal(states.shape))
    )


@pytest.fixture(
    scope="module", params=[(lorenz, 0.02), (rossler(5.7), 0.15)], ids=["Lorenz", "Rössler"]
)
def attractor(request):
    """Both take about 39 samples a turn."""
    field, dt = request.param
    starts = np.random.default_rng(2).normal([3, 3, 1], 0.5, (200, 3))
    return integrate(field, starts, dt, 5000)[:, 1000:]


@pytest.mark.parametrize(
    "part", [np.s_[:1], np.s_[1:2, :, :1], np.s_[:, -120:]], ids=["long", "one channel", "short"]
)
def test_chaos_is_refused(attractor, part):
    assert "chaos" in refusal(recording_of(attractor[part]))


@pytest.mark.parametrize(("c", "chaotic"), [(4.3, True), (4.0, False)])
def test_weak_chaos_is_told_from_the_cycles_that_lead_to_it(c, chaotic):
    states = integrate(rossler(c), [[3, 3, 1]], 0.15, 18000, substeps=1)[0, 2000:]
    assert ("chaos" in (find_rhythm(recording_of([states])).refusal or "")) == chaotic


def test_a_doubled_period_is_not_chaos():
    states = integrate(rossler(3.5), [[3, 3, 1]], 0.15, 3500, substeps=1)[0, 1000:]
    peaks, _ = signal.find_peaks(states[:, 0])
    rhythm = find_rhythm(recording_of([states]))
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(2 * np.diff(peaks).mean(), rel=0.01)


@pytest.mark.parametrize("swell", [0, 0.2])
def test_a_pulse_on_a_breath_is_not_chaos(swell):
    random = np.random.default_rng(4)
    beat = wandering_phase(random, 100, 40, 0.02)
    breath = np.cos(wandering_phase(random, 25, 190, 0.05))[: len(beat)]
    rhythm = find_rhythm(recording_of([WAVES["pulse"](beat) * (1 + swell * breath) + 0.4 * breath]))
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(40, rel=0.01)


def sweeps(*periods, cycles=15):
    random = np.random.default_rng(3)
    waves = (lifelike(random, "pulse", cycles, period, 0.03, drift=0) for period in periods)
    return recording_of([x for x, _ in waves])


def test_too_few_cycles_are_refused_but_add_up_over_trials():
    assert "about 15 cycles" in refusal(sweeps(100))
    assert find_rhythm(sweeps(100, 103)).refusal is None


@pytest.mark.parametrize("periods", [(100, 125), (100, 100, 200), np.linspace(80, 130, 36)])
def test_sweeps_of_different_periods_are_refused(periods):
    assert "--trials" in refusal(sweeps(*periods))


def test_a_period_chooses_among_unlike_trials():
    rhythm = find_rhythm(sweeps(100, 130, 101, 128), 125)
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(129, rel=0.01)
    assert [np.isfinite(phases).any() for phases in rhythm.phases] == [False, True, False, True]


@pytest.fixture(scope="module")
def neuron(shared):
    """Every sweep's first step of current, with silence on both sides."""
    return read_recording(shared / "recordings" / "neuron.abf", ReadOptions(stop=0.75))


def test_real_recordings_are_refused_for_the_right_reason(shared, neuron):
    assert "--trials 17" in refusal(neuron)
    lift = read_recording(shared / "recordings" / "force-coefficients.dat")
    assert "about 6 cycles" in refusal(lift)


def test_a_period_chooses_the_fastest_sweeps_of_a_real_neuron(neuron):
    rhythm = find_rhythm(neuron, 0.008)
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(0.008, rel=0.08)
    assert np.isfinite(rhythm.phases[16]).any()
    assert np.isnan(rhythm.phases[11]).all()
