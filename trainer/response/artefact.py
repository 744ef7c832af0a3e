"""The stimulus's own trace in a recording, as through an electrode's resistance."""

from dataclasses import replace

import numpy as np
from scipy import linalg, signal

from controller.arrays import Array
from trainer.recording import Recording

TAPS = 40  # samples of an artefact
EARLY, LATE = 2, 8  # it is highest between so many samples before and after its stimulus
SUDDEN = 0.1  # of the stimulus's changes must be random, or a locked rhythm passes for an artefact
VISIBLE = 0.05  # of the channel's range
MAX_SAMPLES = 500_000  # which show an artefact well enough
FADED = 0.02  # of an artefact's height
SURELY = 5.0  # standard errors


def _products(first: list[Array], second: list[Array], lags: range) -> Array:
    """Σ first[t + lag] · second[t] over all pairs, for each lag."""
    pairs = zip(first, second, strict=True)
    return np.sum([np.correlate(np.pad(a, (-lags[0], lags[-1])), b) for a, b in pairs], axis=0)


def _trace(signals: list[Array], stimuli: list[Array]) -> Array:
    """[taps]: what a sample of the stimulus adds, from EARLY samples before it. Empty for nothing.

    An oscillator takes time to follow its stimulus, and an artefact comes and goes with it.
    """
    jumps, edges = ([np.diff(own.astype(float)) for own in each] for each in (signals, stimuli))
    gram = linalg.toeplitz(_products(edges, edges, range(TAPS)))
    if not gram[0, 0] or 1 / (inverse := np.linalg.inv(gram))[0, 0] < SUDDEN * gram[0, 0]:
        return np.zeros(0)
    products = _products(jumps, edges, range(-EARLY, TAPS - EARLY))
    taps, changes = inverse @ products, np.concatenate(jumps)
    noise = np.sqrt(max(changes @ changes - taps @ products, 0) / len(changes) * np.diag(inverse))
    top = int(np.abs(taps[: EARLY + LATE + 1]).argmax())
    height = abs(taps[top]) * np.ptp(np.concatenate(stimuli))
    if abs(taps[top]) < SURELY * noise[top] or height < VISIBLE * np.ptp(np.concatenate(signals)):
        return np.zeros(0)
    # Spikes that some pulses evoke would raise the mean, but not the median.
    steps = np.concatenate(edges)
    large = np.flatnonzero(np.abs(steps) > np.abs(steps).max() / 4)
    usual = np.median(changes.take(large + top - EARLY, mode="clip") / steps[large])
    if usual / taps[top] < 0.5:
        return np.zeros(0)
    faded = np.abs(taps[top:]) < FADED * abs(taps[top])
    return taps[: top + np.argmax(np.append(faded[:-1] & faded[1:], True))]


def without_artefacts(recording: Recording) -> tuple[Recording, list[str]]:
    """With a sentence on each."""
    trajectories, notes = list(recording.trajectories), []
    whole = [k for k, x in enumerate(trajectories) if len(x) > TAPS]
    before = np.cumsum([0, *(len(trajectories[k]) for k in whole)])
    some = [k for k, count in zip(whole, before, strict=False) if count < MAX_SAMPLES]
    for place, name in enumerate(recording.inputs if whole else ()):
        stimuli = [recording.stimuli[k][:MAX_SAMPLES, place] for k in some]
        for channel, shown in enumerate(recording.channels):
            if len(taps := _trace([trajectories[k][:MAX_SAMPLES, channel] for k in some], stimuli)):
                notes.append(f"The stimulus {name} leaves an artefact in {shown}.")
                for k in whole:
                    u = recording.stimuli[k][:, place]
                    held = np.pad(u, (len(taps) - 1, EARLY), mode="edge")
                    trajectories[k] = trajectories[k].astype(float)
                    trajectories[k][:, channel] -= signal.convolve(held, taps, "valid")[EARLY:]
    return replace(recording, trajectories=trajectories), notes
