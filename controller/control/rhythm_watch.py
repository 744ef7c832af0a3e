"""Notice an oscillator that has stopped, or that turns at another rate than its model."""

import math

import numpy as np

from controller.arrays import Array, wrap

MOTION = 0.3  # in σ: more than noise moves a resting state, less than a quarter turn moves it
STOPPED_AFTER = 2 * math.tau  # a skipped beat is not yet a stop
RATE_SPAN = 6 * math.tau  # long enough to average out wandering, a pause and the stimulus
SLOWEST, FASTEST = 0.55, 1.8  # a clock that is out by a factor of two falls outside these
UNSTEADY = 1.0  # rad: when two advances in a row differ by more, the rate cannot be told
LONGEST_ADVANCE = 2.0  # rad: over a longer gap, whole turns might go unseen


class RhythmWatch:
    """Looks at each oscillator a few times a cycle. `scale` is σ of each column of the state."""

    def __init__(self, omega: float, scale: Array, oscillators: int):
        self._omega = omega
        self._motion = (MOTION * scale).astype(np.float32)
        self._t: float | None = None
        self._marked_states = np.zeros((oscillators, len(scale)), np.float32)
        self._marked_phases, self._still, self._phases, self._advance, self._seen, self._due = (
            np.zeros((6, oscillators), np.float32)
        )
        self.stopped, self.wrong_rate = np.zeros((2, oscillators), bool)

    def look(self, t: float, states: Array, phases: Array, readable: Array) -> None:
        due = 0.0 if self._t is None else self._omega * max(t - self._t, 0)
        self._t = t
        self._look_for_motion(due, states, phases, readable)
        self._compare_rate(due, phases, readable)

    def _look_for_motion(self, due: float, states: Array, phases: Array, readable: Array) -> None:
        """Noise about a resting state can spin the phase, so the state must move as well."""
        moved = np.cos(phases - self._marked_phases) < 0  # by over a quarter turn
        moved &= (np.abs(states - self._marked_states) > self._motion).any(axis=1)
        moved &= readable
        np.copyto(self._marked_phases, phases, where=moved)
        np.copyto(self._marked_states, states, where=moved[:, None])
        # Samples a whole period apart look alike, so only the part of a turn counts.
        self._still += readable * np.float32(abs(math.remainder(due, math.tau)))
        self._still *= ~moved
        self.stopped = self._still > STOPPED_AFTER

    def _compare_rate(self, due: float, phases: Array, readable: Array) -> None:
        advance = wrap(phases - self._phases)
        steady = np.cos(advance - self._advance) > math.cos(UNSTEADY)
        steady &= readable & ~self.stopped & (due < LONGEST_ADVANCE)
        self._phases, self._advance = phases, advance
        self._seen, self._due = (self._seen + advance) * steady, (self._due + due) * steady
        if (judged := np.maximum(np.abs(self._seen), self._due) > RATE_SPAN).any():
            wrong = (self._seen < SLOWEST * self._due) | (self._seen > FASTEST * self._due)
            self.wrong_rate[judged] = wrong[judged]
            self._seen[judged] = self._due[judged] = 0
