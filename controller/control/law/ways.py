"""Which way round the cycle an oscillator goes to its place, and whether it goes at the limit.

The sine law takes the shorter way. That is not the quicker one if the actuator is better at the
other, and is no way at all if it can push only one.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine
from controller.control.actuator.projection import ADVANCE, DELAY
from controller.control.actuator.steering import Steering
from controller.control.guard.guard import Guard
from controller.control.law.coupling import Coupling, CouplingLaw, gap_of, scatters
from controller.control.law.goal import LOST, TOLERANCE
from controller.control.read.reader import Reader
from controller.control.structs import bound, struct_of

ARRIVED = 0.02  # rad
WINDOW_LAG = 0.5  # of its span: how late a window model sees a push


@dataclass
class Ways:
    coupling: Coupling
    advance: float  # the actuator's top speeds
    delay: float
    shared: bool
    lag: float  # from a push until it is read, without the plant's delay
    plant_delay: Array  # [1]
    # These are [oscillators], but for the first, which is empty unless the goal is `fastest`.
    distances: Array
    rushing: Array
    made: Array  # the change of speed under the last command, by the model
    unseen: Array  # how far that has moved it, of which the reading shows nothing yet


@subroutine
def _quicker(ways: Ways, i: int, gap: float, most: float) -> float:
    """`gap`, or the rest of the turn the other way. No change of speed is over `most`."""
    coupling, field, links = ways.coupling, ways.coupling.field, ways.coupling.links
    if not links.led[i] or abs(gap) < LOST / links.harmonics[i]:
        return gap
    clock, turn = field.omegas[-1], math.tau / links.harmonics[i]
    losing = clock - field.omegas[links.rhythm] * coupling.rates[i] if clock else 0.0
    ahead, back = gap % turn, -gap % turn
    forwards, backwards = min(ways.advance, most) - losing, min(ways.delay, most) + losing
    return ahead if ahead * backwards <= back * forwards else -back


@subroutine
def _go_round(ways: Ways, gain: float) -> None:
    """Under the sine law, an oscillator that cannot be pushed the shorter way takes the longer."""
    coupling = ways.coupling
    for i in range(len(ways.rushing)):
        gap = gap_of(coupling, i) / coupling.links.harmonics[i]
        ways.rushing[i] = turned = abs(gap) < math.inf and _quicker(ways, i, gap, abs(gain)) != gap
        if turned and not coupling.test_signs[i]:
            pull = abs(gain) * math.hypot(coupling.along[i], coupling.across[i])
            coupling.speed_changes[i] = coupling.integrals[i] - math.copysign(pull, gap)


@subroutine
def _distance(ways: Ways, i: int, gap: float) -> float:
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
def _rush(ways: Ways, gain: float) -> None:
    """It goes on until it arrives, and begins again only once the pattern is lost."""
    coupling, distances, rushing = ways.coupling, ways.distances, ways.rushing
    lag, elapsed = ways.lag + ways.plant_delay[0], min(coupling.clock.elapsed, coupling.valid_for)
    kept = math.exp(-max(elapsed, 0.0) / lag) if lag else 0.0
    squares = total = total_before = count = 0.0
    for i in range(len(distances)):
        ways.unseen[i] = kept * ways.unseen[i] + (1 - kept) * lag * ways.made[i]
        gap, before = gap_of(coupling, i) / coupling.links.harmonics[i], distances[i]
        distances[i] = ways.made[i] = 0.0
        if not (gain and abs(gap) < math.inf):
            rushing[i] = True  # for when it can
            continue
        distance = _distance(ways, i, gap) - ways.unseen[i]
        squares, total, count = squares + gap * gap, total + distance, count + 1
        total_before += before
        if scatters(coupling):
            arrived = gap < TOLERANCE / 3
        else:
            arrived = abs(distance) < ARRIVED or (distance * before < 0 and abs(gap) < LOST)
        lost = min(abs(gap), abs(2 * distance) + scatters(coupling)) > LOST
        if not ways.shared:
            rushing[i] = (rushing[i] or lost) and not arrived
        distances[i] = distance * (not coupling.test_signs[i])
    if ways.shared and count:
        error, mean = math.sqrt(squares / count), total / count
        arrived = not coupling.links.led[0] or abs(mean) < ARRIVED or total * total_before < 0
        close = error < TOLERANCE * (1 / 3 if scatters(coupling) else 1)
        rushing[:] = (total_before != 0 or rushing.all() or error > LOST) and not (
            close and arrived
        )
        rushing[:] &= not coupling.test_signs.any()
    for i in range(len(distances)):
        distances[i] *= rushing[i]
        if distances[i] and not (ways.shared or scatters(coupling)):
            ways.made[i] = ways.advance if distances[i] > 0 else -ways.delay


@compiled
def _choose(ways: Ways, gain: float) -> None:
    if len(ways.distances):
        _rush(ways, gain)
    elif gain:
        _go_round(ways, gain)


class WayFinder:
    """The coupling law, with the way round chosen. It is `needed` only where that can differ."""

    def __init__(self, law: CouplingLaw, reader: Reader, actuator: Steering, guard: Guard):
        model, count, self._law = reader.model, len(guard.faults), law
        speeds = [
            actuator.projection.top_speed(way, guard.limit, model.omega) for way in (ADVANCE, DELAY)
        ]
        self.slowest_turn = math.tau / max(*speeds, 1e-300)
        self._fastest = len(actuator.distances) > 0
        self.needed = self._fastest or (any(speeds) and not all(speeds))
        window = model.manifest.window
        ways = Ways(
            law.struct,
            advance=speeds[0],
            delay=speeds[1],
            shared=guard.electrodes < count,
            lag=WINDOW_LAG * model.period if window else 0.0,
            plant_delay=guard.delay,
            distances=actuator.distances,
            rushing=law.overruled,
            made=np.zeros(count),
            unseen=np.zeros(count),
        )
        self._distances, self._choose = actuator.distances, bound(_choose, struct_of(ways), float)
        self.restart()

    def restart(self) -> None:
        """For a new goal, however near."""
        self._law.overruled[:], self._distances[:] = self._fastest, 0

    def decide(self, time: float, gain: float) -> None:
        self._law.decide(time, gain)
        self._choose(gain)
