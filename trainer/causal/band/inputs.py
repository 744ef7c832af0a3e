"""Give a band model its responses to the recorded inputs, and a gain for a stable loop."""

import math
from dataclasses import replace

import numpy as np
import torch

from controller.arrays import Array
from controller.model.manifest import Manifest
from controller.response.curve import NORMAL_95, SURE_GAIN, WANTED_GAIN_ERROR, is_sure
from controller.response.cycles import is_one_way
from controller.response.one_way import period_warnings
from trainer.autoencoder import Autoencoder, as_tensor
from trainer.causal.assembly import BAND_PHASES, MAX_ERROR, InputResponse, Trained
from trainer.causal.band.amplitude_response import (
    AmplitudeFit,
    BandPhaseFit,
    Unlearnable,
    learn_responses,
)
from trainer.causal.band.fit import fit_band_model
from trainer.fourier import FourierSeries
from trainer.progress import Progress
from trainer.recording import Recording
from trainer.rhythm.band import clean_stretches
from trainer.rhythm.result import Rhythm

MARGIN = 3  # from the default gain to the one that should make the loop oscillate
FASTEST = 0.5  # of ω: the loop is taken to oscillate at this rate, if not before
SECTOR = math.pi / 4  # the loop's angle may be out by this much, away from the rhythm's frequency
FREQUENCIES = np.arange(0.01, 4, 0.02)  # of ω. They step over 1, where the loop's gain is infinite
NUDGE = 0.02  # of the usual amplitude


def _clean(recording: Recording, rhythm: Rhythm) -> Recording:
    """Less any hum, and cut where the rhythm has no phase."""
    signals = recording.trajectories
    if rhythm.hum:
        signals = [x - hum for x, hum in zip(signals, rhythm.hum, strict=True)]
    states, stimuli = (
        [part.astype(float) for part in clean_stretches(whole, rhythm)]
        for whole in (signals, recording.stimuli)
    )
    return replace(recording, trajectories=states, stimuli=stimuli)


@torch.no_grad()
def _filter_gains(autoencoder: Autoencoder, manifest: Manifest) -> Array:
    """Complex [FREQUENCIES, 2]: what a small e^{iνt} on top of the rhythm adds to Re z and Im z."""
    assert manifest.window
    angles = np.arange(4) * math.pi / 2
    latents = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    cycle = autoencoder.decoder(as_tensor(latents)).numpy().astype(float)
    swing = (cycle[0] - cycle[2] + 1j * (cycle[3] - cycle[1])) / 2
    ages = np.repeat(manifest.window.lags, len(manifest.channels)) * manifest.window.dt
    waves = NUDGE * swing * np.exp(-1j * manifest.omega * np.outer(FREQUENCIES - 1, ages))

    def change(nudges: Array) -> Array:
        steps = [autoencoder.step(as_tensor(state + nudges))[0][:, :2].numpy() for state in cycle]
        return np.asarray(np.mean(steps, axis=0))  # in which the rhythm's own reading cancels

    parts = change(waves.real) + 1j * change(waves.imag)
    return np.asarray(parts * manifest.scale[0] / (NUDGE * swing[0]))


def _unstable_gain(gains: Array, wave: complex, yielding: float, leak: complex) -> float:
    """By Nyquist's criterion, for a rhythm that by itself neither grows nor fades. With ω = 1.

    A synchronized population yields less in amplitude, and more in phase, than it will once its
    rhythm is gone. Then it yields the mean of the two (Ott and Antonsen, Chaos 18, 037113), and
    that is `yielding`: the part of its response that does not depend on its phase.
    """
    push = wave.conjugate() * max(yielding / abs(wave), 1 / 2)
    rhythm = (push / (FREQUENCIES - 1) + push.conjugate() / (FREQUENCIES + 1)) / 2j
    feedback = gains @ [wave.real, -wave.imag] * 2 / abs(wave) ** 2
    loops = feedback * np.array([rhythm, rhythm + leak])
    against = np.abs(loops[np.abs(np.angle(-loops)) < SECTOR])
    return float(1 / against.max(initial=abs(push / wave) / FASTEST))


def _default_gain(model: Trained, amplitude: AmplitudeFit) -> float:
    """The rate at which the amplitude is driven, through any input that may drive it."""
    gains, omega = _filter_gains(*model), model[1].omega
    unstable = [
        _unstable_gain(
            gains, amplitude.waves[k], abs(amplitude.pushes[k]), amplitude.leaks[k] * omega
        )
        for k in np.flatnonzero(is_sure(amplitude.phase_errors))
    ]
    return float(f"{min(unstable, default=FASTEST) * omega / MARGIN:.2g}")


def _shortfall(name: str, error: float) -> str:
    seen, about = f"its phase is uncertain by {error:.2f} rad", "about"
    if error > 2 * SURE_GAIN:
        seen, about, error = "it does not stand out from the noise", "at least", 2 * SURE_GAIN
    ratio = error / WANTED_GAIN_ERROR
    return (
        f"The data did not fix how {name} changes the amplitude: {seen}. To suppress or boost "
        f"through it, record {about} {ratio**2:.0f} times as long, or probe "
        f"{about} {ratio:.1f} times as strongly."
    )


def _free_period(clean: Recording, phase: BandPhaseFit, omega: float) -> tuple[float, list[str]]:
    """Without the mean of a stimulus of one sign, as far as its effect is sure. With warnings."""
    stimulus = np.concatenate(clean.stimuli)
    means = stimulus.mean(axis=0) * is_one_way(stimulus)
    shift, error = means @ phase.waves[0].real, float(np.linalg.norm(means * phase.mean_errors))
    shift *= max(1 - (error / shift) ** 2, 0) if shift else 0
    names = [name for name, mean in zip(clean.inputs, means, strict=True) if mean]
    return math.tau / float(omega - shift), period_warnings(names, error / omega)


def fit_driven_band_model(recording: Recording, rhythm: Rhythm, progress: Progress) -> Trained:
    assert rhythm.band is not None
    assert rhythm.period is not None
    clean, omega = _clean(recording, rhythm), math.tau / rhythm.period
    try:
        amplitude, phase = learn_responses(clean, rhythm.band, omega)
    except Unlearnable as cause:
        warning = (
            f"No response to {', '.join(recording.inputs)} was learned, since {cause}. To drive "
            "this rhythm, record it for some hundred cycles with `phasesync probe`."
        )
        autoencoder, manifest = fit_band_model(recording, rhythm, progress)
        return autoencoder, replace(manifest, warnings=[*manifest.warnings, warning])
    period, warnings = _free_period(clean, phase, omega)
    model = fit_band_model(recording, replace(rhythm, period=period), progress)
    # An error in R's phase, in radians, is a gain error at right angles to R.
    fixed = is_sure(amplitude.phase_errors)
    each = zip(recording.inputs, amplitude.phase_errors, fixed, strict=True)
    warnings += [_shortfall(name, error) for name, error, sure in each if not sure]
    sizes = np.sqrt(np.mean(FourierSeries(phase.waves).at(BAND_PHASES) ** 2, axis=0))
    errors = phase.errors / np.maximum(sizes, phase.errors / MAX_ERROR)
    band = np.tile(NORMAL_95 * phase.errors, (len(BAND_PHASES), 1))
    return InputResponse(phase.waves, band, errors, phase.gain_errors, warnings).added_to(
        model,
        recording.inputs,
        amplitude_response={
            "cosines": amplitude.waves.real.tolist(),
            "sines": (-amplitude.waves.imag).tolist(),
            "fixed": fixed.tolist(),
            "gain": _default_gain(model, amplitude),
        },
        quality={
            "amplitude_phase_error": amplitude.phase_errors.tolist(),
            "amplitude_size_error": amplitude.size_errors.tolist(),
            "sensitivity_uncertainty": NORMAL_95 * float(errors.max()),
        },
    )
