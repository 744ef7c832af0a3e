"""The gain ε. Where none is given, it is suited to the oscillators while they run.

Integral action takes up what their rates differ by. The gain follows in steps, each long enough to
show whether the loop rings.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from controller.arrays import Array
from controller.control.law.coupling import CouplingLaw
from controller.control.law.goal import TOLERANCE, GoalWatch
from controller.control.law.network import CouplingNetwork
from controller.control.law.ringing import (
    CYCLES,
    GAPS_A_CYCLE,
    holds,
    is_near,
    rings,
    slips,
    stalls,
)
from controller.control.read.rates import REMEMBERED_TURNS
from controller.control.read.reader import Reader
from controller.control.settings import AMPLITUDE_TARGETS, Settings
from controller.model.manifest import Manifest

DEFAULT_SHARE = 0.08  # of ω. Weaker takes long to lock, and much stronger leaves the cycle
MAX_RAISED = 3.0  # times the default gain
LOCKED = 0.01  # rad

log = logging.getLogger("phasesync")

REVIEW_CYCLES = 4
WATCHED = 16  # of a plant's oscillators, for ringing and slips
MARGIN = 1.5  # times the spread of the rates, which is the least that lets all follow one
RISE = 4 / 3
FALL, MIN_SHARE = 0.5, 0.25  # of the gain that rang, and of the one at the start
GENTLE, GENTLE_CYCLES = 0.375, 16  # of the starting gain, and how long that is tried for
CEILING_CYCLES = 5000  # cells change, and in a long run noise will at last look like ringing
INTEGRAL_TIME = 3.0  # over the gain
CENTRINGS = 4  # rounds of reweighting, by who is delayed and who advanced


def suited_gain(manifest: Manifest, settings: Settings) -> float:
    if settings.target not in AMPLITUDE_TARGETS:
        return DEFAULT_SHARE * manifest.omega
    return float(manifest.amplitude_response["gain"]) if manifest.amplitude_response else 0.0


def default_gain(settings: Settings, manifests: Sequence[Manifest]) -> float:
    """For pulses it is only a switch."""
    gains = [suited_gain(each, settings) for each in manifests]
    return 1.0 if settings.pulses else min(gains, default=0.0)


def cycles_to_lock(gain: float, omega: float) -> float:
    """For a pair that starts a quarter of a cycle apart, by tan(φ/2) = tan(φ₀/2)·e^(−2εt)."""
    return -math.log(math.tan(LOCKED / 2)) / (2 * abs(gain)) * omega / math.tau


class LoopWatch:
    """What one plant shows of the loop. It reports to the tuner every few cycles."""

    def __init__(self, law: CouplingLaw, goal: GoalWatch, reader: Reader, tuner: "Tuner"):
        self.law, self._rates, self._model, self._tuner = law, reader.rates, reader.model, tuner
        self._goal, self._watched = goal, goal.gaps[:: math.ceil(len(goal.gaps) / WATCHED)]
        self.gaps: deque[Array] = deque(maxlen=CYCLES[-1] * GAPS_A_CYCLE)
        self._cycles, self._taken, self._period = 0.0, 0, reader.model.period
        self.omegas = np.full(len(reader.phases), math.nan)  # own, over its pace, once known
        self.holds = self.rings = self.slips = self.rushed = False
        self.stalls = self.is_near = False
        self._since_rush, self._limited = math.inf, 0.0  # in cycles, and of those under review
        self.ceiling, self._since_ringing = math.inf, 0  # for the gain, and in cycles

    @property
    def shortfall(self) -> float:
        """The gain that one electrode needs, over the starting one, while its crowd is spread out.

        It can then give only about a third of the pull that is wanted.
        """
        spread = math.inf if self.law.field.repels[0] else self._goal.error / TOLERANCE
        return min(spread, MAX_RAISED) if self.law.shared and spread > 1 else 0.0

    def cap(self, ceiling: float) -> None:
        self.ceiling, self._since_ringing = ceiling, 0

    def look(self, passed: float) -> None:
        if not self._tuner.on:
            return
        self._cycles += min(passed / self._period, REVIEW_CYCLES)
        if (due := int(self._cycles * GAPS_A_CYCLE) - self._taken) <= 0:
            return
        self._since_rush = (
            0.0 if self.law.overruled.any() else self._since_rush + due / GAPS_A_CYCLE
        )
        self._limited += due / GAPS_A_CYCLE * bool(self.law.held_back.any())
        if not self.law.gain[0] or self.law.test_signs.any():
            self.gaps.clear()
        self.gaps.extend([self._watched.copy()] * due)
        self._taken += due
        if self._cycles >= REVIEW_CYCLES:
            self._cycles, self._taken = self._cycles % (1 / GAPS_A_CYCLE), 0
            self._review()

    def _review(self) -> None:
        gaps, own = np.array(self.gaps), self._rates.own
        known = self._rates.turns >= REMEMBERED_TURNS
        self.holds, self.rings, self.slips = holds(gaps), rings(gaps), slips(gaps)
        self.rushed = self._since_rush <= REVIEW_CYCLES
        free = not (self.rushed or self.law.shared or self._limited > REVIEW_CYCLES / 2)
        self.stalls, self.is_near, self._limited = free and stalls(gaps), is_near(gaps), 0.0
        self.omegas = np.where(known, self._model.omega * own / self.law.links.paces, math.nan)
        self._period = self._model.period / own.mean()
        self._since_ringing = 0 if self.rings else self._since_ringing + REVIEW_CYCLES
        if self._since_ringing > CEILING_CYCLES:
            self.ceiling = math.inf
        self._tuner.report()


class Tuner:
    """`coupled` gives the watches of the plants that are in the loop now."""

    def __init__(
        self,
        start: float,
        network: CouplingNetwork,
        coupled: Callable[[], list[LoopWatch]],
        use: Callable[[float], None],
        on: bool,
    ):
        self._start = self._gain = start
        self._network, self._coupled, self._use = network, coupled, use
        self.on, self._reports, self._trial = on, 0, 0  # cycles until the gain may rise again
        self._gentle_for: int | None = None  # cycles left of the try at a gentle gain

    def start_from(self, start: float) -> None:
        """For the models that there now are."""
        self._start = start
        self._set_gain(min(self._gain or start, MAX_RAISED * start))

    def restart(self) -> None:
        """Forget what was tuned for the plants that have left."""
        self._set_gain(self._start)
        self._network.integrate(math.inf, 0.0)
        self._reports, self._trial, self._gentle_for = 0, 0, None

    def stop(self) -> None:
        self.on = False
        self._network.integrate(math.inf, 0.0)

    def report(self) -> None:
        self._reports += 1
        if (watches := self._coupled()) and self._reports >= len(watches):
            self._reports = 0
            if not self._tries_gently(watches):
                self._review(watches)

    def _tries_gently(self, watches: list[LoopWatch]) -> bool:
        """A loop that stalls gets one try at a lower gain, which it keeps if the gaps then close.

        A push with no effect distorts the measured rates, so they are not used meanwhile.
        """
        gentle = min(GENTLE * self._start, self._gain)
        if self._gentle_for is None and 2 * sum(watch.stalls for watch in watches) > len(watches):
            self._gentle_for = GENTLE_CYCLES + REVIEW_CYCLES
            self._set_gain(gentle)
            self._network.integrate(math.inf, 0.0)
            for watch in watches:
                watch.law.integrals[:] = 0
        if not self._gentle_for:
            return False
        self._gentle_for -= REVIEW_CYCLES
        if self._gentle_for:
            return True
        if all(watch.is_near for watch in watches):
            log.info("A stronger pull left the gaps open, so the gain stays under %.3g", gentle)
            for watch in watches:
                watch.cap(gentle)
        else:
            self._set_gain(self._start)
        return False

    def _review(self, watches: list[LoopWatch]) -> None:
        """While one oscillator slips, the others swing as if they rang, so that is not judged."""
        omegas = np.concatenate([watch.omegas for watch in watches])
        led = np.concatenate([watch.law.hears | (watch.law.faults != 0) for watch in watches])
        clock = np.array([self._network.clock_omega] * bool(self._network.clock_omega))
        known, leaders = _known(np.append(omegas, clock)), np.append(omegas[~led], clock)
        spread = float(np.ptp(known)) if len(known) else 0.0
        # Driving at the limit blurs the rates, so only a wide spread is then believed.
        rushed = any(watch.rushed for watch in watches) and spread > self._gain / 2
        if rushed or any(watch.slips for watch in watches):
            if spread:
                _match_rates(watches, _known(leaders) if len(_known(leaders)) else known)
        elif any(watch.rings for watch in watches):
            self._back_off(watches, spread)
        if not len(leaders):
            _centre_integrals([watch.law for watch in watches])
        self._trial -= REVIEW_CYCLES
        tried = self._trial <= 0 and all(watch.holds for watch in watches)
        most = RISE * self._gain if tried else self._gain
        needed = min(max(MARGIN * spread, self._start), MAX_RAISED * self._start)
        gain = max(min(needed, most), *(self._start * watch.shortfall for watch in watches))
        self._set_gain(min(gain, *(watch.ceiling for watch in watches)))
        # The rates bound what the integral must make up, so among like cells it cannot wind up.
        self._network.integrate(INTEGRAL_TIME / self._gain, 2 * spread)

    def _set_gain(self, gain: float) -> None:
        if gain > self._gain:
            self._trial = CYCLES[0]
        self._gain = gain
        self._use(gain)

    def _back_off(self, watches: list[LoopWatch], spread: float) -> None:
        """Halve the gain, but less far among unlike cells, which may alternate at any gain."""
        lowest = FALL if spread > 2 * self._start else MIN_SHARE
        ceiling = max(FALL * self._gain, lowest * self._start)
        if ceiling < self._gain:
            log.info(
                "The loop rings at a gain of %.3g, so it stays under %.3g", self._gain, ceiling
            )
        for watch in watches:
            watch.ceiling = ceiling if watch.rings else watch.ceiling
            watch.holds = watch.rings = False
            watch.gaps.clear()


def _known(values: Array) -> Array:
    return np.asarray(values[~np.isnan(values)])


def _match_rates(watches: list[LoopWatch], goals: Array) -> None:
    """Set the integrals from the measured rates.

    They would hardly grow by themselves: the pull on a slipping oscillator averages to about zero.
    """
    for watch in watches:
        needed = watch.law.links.paces * (goals.mean() - watch.omegas)
        np.copyto(watch.law.integrals, needed, where=~np.isnan(needed))


def _centre_integrals(laws: list[CouplingLaw]) -> None:
    """With no leader, a part that is common to all integrals closes no gap, and wastes current.

    So the part is removed that leaves the least energy. That is their mean, unless a delay costs
    more or less than an advance.
    """
    healthy = np.concatenate([law.integrals[law.faults == 0] for law in laws])
    costs = np.concatenate([np.full(np.sum(law.faults == 0), law.delay_cost) for law in laws])
    shared = 0.0
    for _ in range(CENTRINGS * bool(len(healthy))):
        shared = float(np.average(healthy, weights=costs ** np.where(healthy < shared, 0.5, -0.5)))
    for law in laws:
        law.integrals -= shared
