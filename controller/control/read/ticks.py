"""A plant's time, in whole ticks. Both ends of the wire count by this, so that they agree.

Every sample is a tick, whatever `t` says. So a clock that stands or goes back holds no stimulus on.
`t` adds only the ticks whose samples were lost, and only where its own jitter cannot explain them.
"""

import math
from dataclasses import dataclass

MIN_SLACK = 0.6  # ticks: even an exact t must run this far ahead of the samples to show a loss
JITTER_MARGIN = 2.5  # times the largest recent jitter, since a wall clock's has a long tail
ROUGH = 0.75  # ticks: with more jitter than this, the count times a sample better than t does
MAX_JITTER = 50.0  # ticks
KEPT_LEAD, KEPT_JITTER = 1 - 1 / 128, 1 - 1 / 2048  # at each state, so that t may drift
LEAP = 4.5  # times the samples that came: a longer step of t does not refill a budget
MAX_TICKS = 2**40  # any longer is for ever, and sums of ticks must fit in 64 bits
SAME_TICK = 0.01  # forgives rounding in a time that is meant to be a whole tick


@dataclass
class TickClock:
    dt: float
    plan_span: float = 0.0  # the time that a plan covers, over which samples may be lost

    # These are of the newest sample.
    tick: int = 0  # from the first state
    t: float = -math.inf
    time: float = -math.inf  # t without its jitter
    lead: float = 0.0  # ticks by which t runs ahead of the count
    jitter: float = 0.0  # ticks

    # And these are since `mark`.
    gone: int = 0  # ticks
    expected: float = 0.0  # the time by the count of samples
    elapsed: float = 0.0  # by `time`; infinite at the first state
    stated: float = 0.0  # the same by t, since what seems jitter may be truly uneven steps
    passed: float = 0.0  # the time that has surely passed


def mark(clock: TickClock) -> None:
    clock.gone = 0
    clock.expected = clock.elapsed = clock.stated = clock.passed = 0.0


def advance(clock: TickClock, t: float, samples: int) -> None:
    """Count a state of so many samples, whose newest was taken at `t`."""
    time, gone = t, samples
    if clock.t > -math.inf:
        surplus = (t - clock.t) / clock.dt - samples
        lead, clock.jitter = clock.lead + surplus, KEPT_JITTER * clock.jitter
        # Lost samples and a wrong rate only add to the lead, so a step that shrinks it is jitter.
        if abs(lead) < abs(clock.lead):
            clock.jitter = max(clock.jitter, min(abs(surplus), MAX_JITTER))
        slack = max(JITTER_MARGIN * clock.jitter, MIN_SLACK)
        if lead > slack:
            gone += round(min(lead, MAX_TICKS))
            lead = lead % 1 if lead % 1 < 0.5 else 0.0
        clock.lead = KEPT_LEAD * max(lead, -MAX_JITTER) if surplus > -MAX_JITTER else 0.0
        if clock.jitter > ROUGH:
            time -= clock.dt * max(clock.lead, -slack)
        if t >= clock.t - JITTER_MARGIN * clock.jitter * clock.dt:  # it has not gone back
            time = max(time, clock.time)
        clock.tick += gone
    elapsed, expected = time - clock.time, samples * clock.dt
    leapt = elapsed > max(LEAP * expected, clock.plan_span)
    clock.stated += t - clock.t
    clock.t, clock.time = t, time
    clock.gone += gone
    clock.expected += expected
    clock.elapsed += elapsed
    clock.passed += expected if leapt else max(elapsed, 0.0)


def tick_at(clock: TickClock, t: float, likely: tuple[int, ...] = ()) -> float:
    """Where another `t` lies, in ticks. Within the clock's jitter it is one of those `likely`."""
    place = clock.tick + (t - clock.t) / clock.dt
    slack = JITTER_MARGIN * clock.jitter + SAME_TICK
    for tick in sorted(likely, key=lambda tick: abs(tick - place)):
        if tick >= clock.tick and abs(tick - place) <= slack:
            return tick
    return round(place) if abs(math.remainder(place, 1)) <= slack else place
