"""A pulse at each passage of a phase. docs/pulses.md says which passages get one."""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine
from controller.control.actuator.onsets import MAX_LATENESS, Onsets, reach_of
from controller.control.check.faults import NO_PHASE, UNREADABLE
from controller.control.guard.guard import Guard
from controller.control.read.rates import wrapped
from controller.control.read.reader import FINE_PHASES, Reader
from controller.control.settings import PulseSettings
from controller.structs import Struct, bound

# Between pulses the phase must be read to turn this far. So neither a phase that trembles about the
# target, nor one that blanking carries round, makes passages.
MIN_TURN = math.pi / 2
# A band's phase slips in a lull. So a passage is skipped if its uncertainty is over MAX_LATENESS,
# and this many times its recent mean. docs/benchmarks/accuracy.md has the gain and the cost.
LULL, USUAL_OVER = 1.5, 10 * math.tau
MAX_GAP = 4 * math.tau  # rad, between states; over a longer one the passages are not counted
# Phases that cancel have no mean. Under this order parameter, an uncertain mean is not used.
LOW_ORDER = 0.5


class PulseLaw(Struct):
    """Phases are in radians after the first channel's peak, and times in ticks.

    The gain is only a switch. `lag` is the model time from a pulse's arrival until it acts.
    """

    def __init__(
        self, pulses: PulseSettings, reader: Reader, actuator: Onsets, guard: Guard, lag: float
    ):
        assert guard.train
        count, model, dt = guard.electrodes, reader.model, float(guard.hello.dt)
        self.actuator, self.train = actuator, guard.train
        self.faults: Array = guard.faults
        self.turn, self.delay, self.lag = model.omega * dt, guard.delay, lag / dt
        self.peak_phase, self.target = map(float, _aim(pulses.at, reader))
        self.skips_lulls = bool(model.manifest.band) and pulses.skip_lulls
        self.read, self.uncertainties = reader.phases, reader.uncertainties
        self.rates, self.blanked = reader.rates.own, reader.blanked
        self.was_blanked = np.zeros(count, bool)
        self.to_go = np.full(count, math.nan)  # to the next passage that is not yet dealt with
        self.turned = np.zeros(count)  # as read, since the last pulse was placed
        self.placed = guard.train.placed.copy()  # as last seen
        self.usual = np.zeros((2, count))  # a fading sum of the uncertainty, and of its weights
        self.decide = bound(_decide, self, float, float)


@subroutine
def _follow(law: PulseLaw, i: int, phase: float, nearest: float, furthest: float) -> None:
    """Keep `to_go` by the unwrapped phase, so that a step back makes no second passage."""
    train, due = law.train, law.train.turns[i] * law.actuator.clock.gone
    advance = due + wrapped(phase - train.phases[i] - due)
    to_go = law.to_go[i] - advance
    if law.placed[i] != train.placed[i]:
        law.placed[i], law.turned[i] = train.placed[i], 0.0
    if not (abs(to_go) < math.inf and due < MAX_GAP):
        to_go, law.turned[i] = nearest + (law.target - phase - nearest) % math.tau, 0.0
    elif not (law.blanked[i] or law.was_blanked[i]):
        law.turned[i] = max(law.turned[i] + advance, 0.0)
    if to_go > furthest + 3 * math.pi:  # it has slipped back by a turn
        to_go -= math.tau
    law.to_go[i], law.was_blanked[i], train.phases[i] = to_go, law.blanked[i], phase


@subroutine
def _read_together(law: PulseLaw) -> tuple[float, float, float, int]:
    """The mean phase, its uncertainty and its turn, and the faults that all have.

    They are of the healthy oscillators. While there are none, any that has a phase is followed.
    """
    faults, left_out, common = law.faults, NO_PHASE, -1
    for fault in faults:
        left_out, common = left_out if fault else -1, common & fault
    x = y = errors = turns = count = 0.0
    for i in range(len(faults)):
        if not faults[i] & left_out:
            x, y, count = x + math.cos(law.read[i]), y + math.sin(law.read[i]), count + 1
            errors, turns = errors + law.uncertainties[i], turns + law.train.own_turns[i]
    length = math.hypot(x, y)
    if not count or (length < LOW_ORDER * count and not errors < MAX_LATENESS * length):
        return 0.0, math.nan, law.train.own_turns.mean(), NO_PHASE
    return math.atan2(y, x), errors / length, turns / count, common


@subroutine
def _in_a_lull(law: PulseLaw, i: int, faults: int) -> bool:
    uncertainty, usual = law.train.uncertainties[i], law.usual
    if not law.skips_lulls or faults & UNREADABLE or not uncertainty < math.inf:
        return False
    kept = math.exp(-law.train.turns[i] * law.actuator.clock.gone / USUAL_OVER)
    usual[0, i] = kept * usual[0, i] + (1 - kept) * uncertainty
    usual[1, i] = kept * usual[1, i] + (1 - kept)
    return uncertainty > MAX_LATENESS and uncertainty * usual[1, i] > LULL * usual[0, i]


@compiled
def _decide(law: PulseLaw, time: float, gain: float) -> None:
    """Each passage that cannot wait for the next command is asked for now, or never."""
    train, passages, (first, reach) = law.train, law.actuator.passages, reach_of(law.actuator)
    train.lag, train.wanted = law.lag, gain != 0
    delay = law.delay[0] / law.actuator.clock.dt + law.lag
    for i in range(len(law.rates)):
        train.own_turns[i] = law.turn * law.rates[i]
    for i in range(len(passages)):
        if len(passages) < len(law.rates):
            read, error, turn, faults = _read_together(law)
        else:
            read, error = law.read[i], law.uncertainties[i]
            turn, faults = train.own_turns[i], law.faults[i]
        train.turns[i], train.uncertainties[i] = turn, error
        phase = math.nan if faults & NO_PHASE else read - law.peak_phase
        _follow(law, i, phase, turn * (delay + first), turn * (delay + reach))
        wanted = not _in_a_lull(law, i, faults) and law.turned[i] >= MIN_TURN
        for k in range(passages.shape[1]):
            due = law.to_go[i] < turn * (delay + reach)
            passages[i, k] = law.to_go[i] / turn - delay if due and wanted else math.nan
            law.to_go[i] += math.tau * due


def _aim(at: str | float, reader: Reader) -> tuple[float, float]:
    """The model's phase at the first channel's peak, and the target after it."""
    signal = reader.served.fine_cycle[:, 0]
    peak, trough = FINE_PHASES[[signal.argmax(), signal.argmin()]]
    if reader.model.manifest.band:
        peak, trough = 0.0, math.pi
    return peak, {"peak": 0.0, "trough": trough - peak}[at] if isinstance(at, str) else at
