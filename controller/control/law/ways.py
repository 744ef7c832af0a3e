"""Which way round the cycle an oscillator goes to its place, and whether it goes at the limit.

The sine law takes the shorter way. That is not the quicker one if the actuator is better at the
other, and is no way at all if it can push only one.
"""

import math

import numpy as np

from controller.compiled import compiled, subroutine
from controller.control.actuator.projection import ADVANCE, DELAY
from controller.control.actuator.steering import Steering
from controller.control.guard.guard import Guard
from controller.control.law.coupling import CouplingLaw, gap_of, scatters
from controller.control.law.goal import LOST, TOLERANCE
from controller.control.law.network import CLOCK
from controller.control.read.rates import MARK, wrapped
from controller.control.read.reader import Reader
from controller.structs import Struct, bound

ARRIVED = 0.02  # rad
# To rush is to drive at the limit. A window model shows only later that a rush fell short. So for
# SETTLING radians after one, an oscillator that is still over SHORT from its place is rushed again.
SETTLING, SHORT = 3 * math.tau, 0.05
RECOVERY = 6 * math.tau  # in which an effort that was halved is doubled: longer than any swing
SCATTERED = 0.1  # of the order parameter


class WayFinder(Struct):
    """The coupling law, with the way round chosen. It is `needed` only where that can differ."""

    def __init__(self, law: CouplingLaw, reader: Reader, actuator: Steering, guard: Guard):
        model, projection, count = reader.model, actuator.projection, len(guard.faults)
        speeds = [projection.top_speed(way, guard.limit, model.omega) for way in (ADVANCE, DELAY)]
        self.coupling, (self.advance, self.delay) = law, map(float, speeds)
        self.slowest_turn = math.tau / max(*speeds, 1e-300)
        self._fastest = len(actuator.distances) > 0
        self.needed = self._fastest or (any(speeds) and not all(speeds))
        self.windowed, self.phases = model.manifest.window is not None, reader.phases
        self.plant_delay, self.lag = guard.delay, actuator.lag
        self.distances, self.efforts = actuator.distances, actuator.efforts
        self.rushing, self.pushes = law.overruled, actuator.pushes
        self.push_effect = guard.row_time * projection.power  # in radians, of a unit of `pushes`
        self.before = np.full((2, count), math.nan)  # phases and pushes, at the last command
        # Its distance when it was last far from its place, and the radians since then.
        self.lost_by, self.since_lost = np.zeros((2, count))
        self.misread = np.zeros(count)  # how far the phase is ahead of its reading
        self.on_the_way = np.zeros(count)  # how far the stimulus that has yet to act will move it
        self._choose = bound(_rush if self._fastest else _go_round, self, float)
        self.restart()

    def restart(self) -> None:
        """For a new goal, however near."""
        self.rushing[:], self.distances[:], self.since_lost[:] = self._fastest, 0, math.inf

    def decide(self, time: float, gain: float) -> None:
        self.coupling.decide(time, gain)
        self._choose(gain)


@subroutine
def _quicker(ways: WayFinder, i: int, gap: float, most: float) -> float:
    """`gap`, or the rest of the turn the other way. No change of speed is over `most`."""
    coupling, field, links = ways.coupling, ways.coupling.field, ways.coupling.links
    if not links.led[i] or abs(gap) < LOST / links.harmonics[i]:
        return gap
    clock, turn = field.omegas[CLOCK], math.tau / links.harmonics[i]
    losing = clock - field.omegas[links.rhythm] * coupling.rates[i] if clock else 0.0
    ahead, back = gap % turn, -gap % turn
    forwards, backwards = min(ways.advance, most) - losing, min(ways.delay, most) + losing
    return ahead if ahead * backwards <= back * forwards else -back


@compiled
def _go_round(ways: WayFinder, gain: float) -> None:
    """Under the sine law, an oscillator that cannot be pushed the shorter way takes the longer."""
    coupling = ways.coupling
    for i in range(len(ways.rushing) if gain else 0):
        gap = gap_of(coupling, i) / coupling.links.harmonics[i]
        ways.rushing[i] = turned = abs(gap) < math.inf and _quicker(ways, i, gap, abs(gain)) != gap
        if turned and not coupling.test_signs[i]:
            pull = abs(gain) * math.hypot(coupling.along[i], coupling.across[i])
            coupling.speed_changes[i] = coupling.integrals[i] - math.copysign(pull, gap)


@subroutine
def _distance(ways: WayFinder, i: int, gap: float) -> float:
    """How far an oscillator is to be moved."""
    coupling, links = ways.coupling, ways.coupling.links
    if scatters(coupling):  # moving each by this much takes the order parameter to 0
        return -2 * coupling.across[i]
    if links.led[i]:
        return _quicker(ways, i, gap, math.inf)
    if coupling.field.all_to_all:  # to the mean of all, itself included
        return math.atan2(coupling.across[i], coupling.along[i] + 1 / coupling.partners[0])
    return gap / 2


@subroutine
def _unseen(ways: WayFinder, i: int, elapsed: float) -> float:
    """How much further an oscillator will prove to be than it reads.

    A window model takes a push for a change of rate, and so errs either way within each cycle.
    From one turn's mark to the next, the model's own prediction of the push is the better guide.
    """
    coupling, before, delay = ways.coupling, ways.before, ways.plant_delay[0] + ways.lag
    pushed = ways.push_effect * (ways.pushes[i] - before[1, i])
    due = coupling.field.omegas[coupling.links.rhythm] * coupling.rates[i] * elapsed + pushed
    missed = wrapped(before[0, i] + due - ways.phases[i])
    marked = wrapped(before[0, i] - MARK) < 0 <= wrapped(ways.phases[i] - MARK)
    before[0, i], before[1, i] = math.nan if coupling.faults[i] else ways.phases[i], ways.pushes[i]
    if not (elapsed > 0 and abs(missed) < math.inf):
        ways.misread[i] = ways.on_the_way[i] = 0.0
    else:
        ways.misread[i] = (ways.misread[i] + missed) * (ways.windowed and not marked)
        ways.on_the_way[i] = math.exp(-elapsed / delay) * (ways.on_the_way[i] + pushed)
    return float(ways.misread[i] + ways.on_the_way[i])


@subroutine
def _note_overshoot(ways: WayFinder, i: int, lost_by: float) -> None:
    """An oscillator that overshoots its place gets half the effort, which then recovers."""
    coupling = ways.coupling
    turned = coupling.field.omegas[coupling.links.rhythm] * max(coupling.clock.elapsed, 0.0)
    ways.efforts[i] = min(ways.efforts[i] * 2 ** (turned / RECOVERY), 1.0)
    if 0 < ways.since_lost[i] < RECOVERY and lost_by * ways.lost_by[i] < 0:
        ways.efforts[i] /= 2
    ways.since_lost[i] += turned
    if lost_by:
        ways.since_lost[i], ways.lost_by[i] = 0.0, lost_by


@compiled
def _rush(ways: WayFinder, gain: float) -> None:
    """Rush each oscillator until it arrives, and again only once the pattern is lost.

    A shared electrode rushes all or none, and stops as soon as they are within the tolerance.
    """
    coupling, distances, rushing = ways.coupling, ways.distances, ways.rushing
    scatter, shared = scatters(coupling), coupling.shared
    squares = total = total_before = count = 0.0
    for i in range(len(distances)):
        gap, before = gap_of(coupling, i) / coupling.links.harmonics[i], distances[i]
        unseen, distances[i] = _unseen(ways, i, coupling.clock.elapsed), 0.0
        if not (gain and abs(gap) < math.inf):
            continue
        distances[i] = distance = _distance(ways, i, gap) - unseen * (not scatter)
        squares, count = squares + gap * gap, count + 1
        total, total_before = total + distance, total_before + before
        if not shared:
            lost = abs(gap) > LOST and (
                scatter or abs(distance) > LOST / (2 - coupling.links.led[i])
            )
            _note_overshoot(ways, i, distance * (lost and not scatter))
            short = ways.windowed and ways.since_lost[i] < SETTLING and abs(distance) > SHORT
            there = gap < SCATTERED if scatter else _arrived(distance, before)
            rushing[i] = (rushing[i] or lost or short) and not there
    if shared and count:
        error = math.sqrt(squares / count)
        there = not coupling.links.led[0] or _arrived(total / count, total_before)
        there &= error < (SCATTERED if scatter else TOLERANCE)
        rushing.fill((rushing[0] or error > LOST) and not there)
    tested = shared and coupling.test_signs.any()
    for i in range(len(distances)):
        distances[i] *= rushing[i] and not (tested or coupling.test_signs[i] != 0)


@subroutine
def _arrived(distance: float, before: float) -> bool:
    return abs(distance) < (LOST if distance * before < 0 else ARRIVED)
