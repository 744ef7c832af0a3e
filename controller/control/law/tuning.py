"""Where no gain is given, it is suited to the oscillators while they run."""

import logging
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from controller.arrays import wrap
from controller.control.law.coupling import CouplingLaw
from controller.control.law.gain import MOST_RAISED
from controller.control.law.network import Network
from controller.control.law.ringing import CYCLES, GAPS_A_CYCLE, rings, slips
from controller.control.read.rates import REMEMBERED_TURNS
from controller.control.read.reader import Reader

log = logging.getLogger("phasesync")

REVIEW_CYCLES = 4
WATCHED = 64  # of a plant's oscillators, for ringing
MARGIN = 1.5  # times the spread of the rates, which is the least that lets all follow one
RISE = 1.25  # at a review, so that ringing is found before it is wild
FALL, LOWEST = 0.5, 0.125  # of the gain that rang, and of the one at the start
INTEGRAL_TIME = 3.0  # over the gain


class LoopWatch:
    """What one plant shows of the loop. It calls `report` every few cycles."""

    def __init__(self, law: CouplingLaw, reader: Reader, report: Callable[[], None]):
        self.law, self._rates, self._model, self._report = law, reader.rates, reader.model, report
        self._watched = slice(None, None, math.ceil(len(reader.phases) / WATCHED))
        self._gap = np.zeros(len(reader.phases))[self._watched]
        self.gaps = deque([self._gap], maxlen=CYCLES[-1] * GAPS_A_CYCLE)
        self._cycles, self._taken, self._period = 0.0, 0, reader.model.period
        self.extremes: list[float] = []  # its slowest and fastest ω, once they are known
        self.rings = self.slips = False
        self.ceiling = math.inf  # for the gain

    def look(self, passed: float) -> None:
        self._cycles += min(passed / self._period, REVIEW_CYCLES)
        if (due := int(self._cycles * GAPS_A_CYCLE) - self._taken) <= 0:
            return
        self._gap = self._gap + np.nan_to_num(wrap(self.law.gaps(self._watched) - self._gap))
        if not self.law.gain[0] or self.law.test_signs.any():
            self.gaps.clear()
        self.gaps.extend([self._gap] * due)
        self._taken += due
        if self._cycles >= REVIEW_CYCLES:
            self._cycles, self._taken = self._cycles % (1 / GAPS_A_CYCLE), 0
            self._review()

    def _review(self) -> None:
        gaps, model = np.array(self.gaps), self._model
        self.rings, self.slips = rings(gaps), slips(gaps)
        if len(known := self._rates.own[self._rates.turns >= REMEMBERED_TURNS]):
            self.extremes = [model.omega * known.min(), model.omega * known.max()]
            self._period = model.period / known.mean()
        self._report()


class Tuner:
    """`coupled` gives the watches of the plants that are in the loop now."""

    def __init__(
        self,
        start: float,
        network: Network,
        coupled: Callable[[], list[LoopWatch]],
        use: Callable[[float], None],
    ):
        self._start = self._gain = start
        self._network, self._coupled, self._use, self._reports = network, coupled, use, 0
        self._on = True

    def stop(self) -> None:
        self._on = False
        self._network.integrate(math.inf, 0.0)

    def report(self) -> None:
        self._reports += 1
        if self._on and (watches := self._coupled()) and self._reports >= len(watches):
            self._reports = 0
            self._review(watches)

    def _review(self, watches: list[LoopWatch]) -> None:
        clock = [self._network.clock_omega] * bool(self._network.clock_omega)
        rates = clock + [rate for watch in watches for rate in watch.extremes]
        spread = float(np.ptp(rates)) if rates else 0.0
        # One that slips past the others shakes them at a steady pace too.
        if not any(watch.slips for watch in watches) and any(watch.rings for watch in watches):
            self._back_off(watches)
        needed = min(max(MARGIN * spread, self._start), MOST_RAISED * self._start)
        self._gain = min(needed, RISE * self._gain, *(watch.ceiling for watch in watches))
        self._use(self._gain)
        # The rates bound what the integral must make up, so among like cells it cannot wind up.
        self._network.integrate(INTEGRAL_TIME / self._gain, 2 * spread)
        if not clock:
            _centre_integrals([watch.law for watch in watches])

    def _back_off(self, watches: list[LoopWatch]) -> None:
        ceiling = max(FALL * self._gain, LOWEST * self._start)
        if ceiling < self._gain:
            log.info("The loop rings at a gain of %.3g, so it stays at %.3g", self._gain, ceiling)
        for watch in watches:
            watch.ceiling = ceiling if watch.rings else watch.ceiling
            watch.rings = False
            watch.gaps.clear()


def _centre_integrals(laws: list[CouplingLaw]) -> None:
    """Where nobody leads, what all integrals share holds no gap closed, and is only a current."""
    healthy = [law.faults == 0 for law in laws]
    if all(law.hears[rows].all() for law, rows in zip(laws, healthy, strict=True)):
        shared = sum(law.integrals.sum() for law in laws) / max(sum(map(np.sum, healthy)), 1)
        for law in laws:
            law.integrals -= shared
