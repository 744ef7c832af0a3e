"""A band's signal that has become noise or hum, as when its electrode comes off.

The rhythm's absence alone is no fault: in a lull, or once it is suppressed, the background stays.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.control.check.faults import FAR, NO_PHASE, NO_RHYTHM, set_fault
from controller.control.read.reader import Reader
from controller.model.background import FLANK_BINS

EVERY = 0.24  # periods
# These are natural logarithms of power.
PRESENT = 1.7  # a rhythm stands this far above its flank, and white noise seldom does
WAVER = 1.5  # a background changes by up to this from one window to the next
FAULT, SURE = 2.0, 12.0  # of doubt, which is summed over windows
FADED = 0.02  # the most doubt from one window whose background has only grown fainter
FOLLOWING = 0.1  # of each change of the background, while the rhythm shows


class RhythmWatch:
    def __init__(self, reader: Reader, faults: Array, standing: Array):
        self._states, self._spectrum = reader.states, reader.served.spectrum
        self._faults, self._standing = faults, standing
        self._every, self._window = EVERY * reader.model.period, reader.history.span
        self._waver = WAVER * math.sqrt(FLANK_BINS / self._spectrum.bins)
        trained = reader.model.manifest.background or [math.nan] * 3
        self._background, self._since = np.tile(trained, (len(faults), 1)), 0.0
        self._doubts, self._far_for = np.zeros((2, len(faults)))

    def _strangeness(self, changes: Array) -> Array:
        """How far each background has changed, beyond what it does by itself."""
        fall = np.maximum(-changes[:, :2].mean(axis=1), 0)
        near, top, line = changes.T + fall
        # The line may be the rhythm's own harmonic, which goes with it. So only its rise counts.
        change = np.maximum(np.maximum(np.abs(near), np.abs(top)), line)
        return np.asarray(np.maximum(change - self._waver, np.minimum(fall - self._waver, FADED)))

    def look(self, passed: float) -> None:
        self._since += passed
        if self._since < self._every:
            return
        self._far_for = (self._far_for + self._since) * (self._faults & FAR > 0)
        self._since, read = 0.0, self._faults & NO_PHASE == 0
        heights, levels = self._spectrum.levels(self._states)
        changes = levels - self._background
        evidence = np.where(read, np.fmin(self._strangeness(changes), PRESENT - heights), 0)
        self._doubts = doubts = np.clip(self._doubts + evidence, 0, SURE)
        # An artefact has a fault of its own, until it has left the window.
        artefact = (self._far_for > 0) & (self._far_for < self._window + 2 * self._every)
        lost = np.where(self._standing & NO_RHYTHM, doubts > 0, (doubts > FAULT) & ~artefact)
        set_fault(self._standing, NO_RHYTHM, lost)

        # If the model stores no background, the first is taken where the rhythm is very clear.
        unknown = np.isnan(changes[:, 0])
        shows = read & (doubts == 0) & (heights > PRESENT * (1 + unknown))
        followed = self._background + FOLLOWING * np.clip(changes, -WAVER, WAVER)
        self._background[shows] = np.where(unknown[:, None], levels, followed)[shows]
