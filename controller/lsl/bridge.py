"""Act as a plant whose states are a stream's samples."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pylsl import local_clock

from controller.arrays import Array
from controller.client.plant_side import HICCUP_SECONDS
from controller.client.remote import Client
from controller.daemon.log import Lingering, log
from controller.errors import PhasesyncError
from controller.lsl.clock import (
    MEASURED_SAMPLES,
    MEASURED_SECONDS,
    ClockOffset,
    RateCheck,
    SteadyClock,
    chunk_seconds,
    rates_agree,
    real_step,
)
from controller.lsl.outlets import Outlets, Plans
from controller.lsl.source import SILENT_SECONDS, Source
from controller.wire.messages import (
    MAX_BLOCK,
    MAX_ENVELOPE_BYTES,
    MAX_HORIZON,
    NO_COMMAND,
    STATUS_IN_WORDS,
    Status,
)

TIME_UNITS = {"s": 1.0, "ms": 1e3}  # model time in a second
IDLE_SECONDS = 0.05  # without samples, a zero stimulus is published this often
REPLY_SECONDS = 0.1  # the longest wait for a command
BACKLOG_SECONDS = 0.5  # samples older than this are dropped
EVEN = 0.25  # of a step: samples that keep to it this well go in one block
CARRIED_RADIANS = math.pi / 2  # how far a block's phase is carried to its other samples
REPORT_SECONDS = 0.5  # so a status that flickers makes few lines

SILENT, LOST, OFF_RATE, BEHIND, LATE = "silent", "lost", "off_rate", "behind", "late"
_IN_WORDS = {
    **{status.value: words for status, words in STATUS_IN_WORDS.items()},
    NO_COMMAND: "the daemon does not answer",
    SILENT: "the stream sends nothing",
    LOST: "the stream has gone, and the bridge waits for it",
    OFF_RATE: "the stamps do not show the stream's former rate; if this lasts, restart the bridge",
    BEHIND: f"samples were dropped for being over {BACKLOG_SECONDS:g} s old; see --decimate",
    LATE: "plans end before the next ones come; send shorter chunks sooner, or see --horizon",
}


@dataclass(frozen=True)
class Conversion:
    """How a stream's samples become states."""

    channels: Sequence[str] = ()  # one oscillator's; by default the stream's labels
    time_unit: str = "s"
    scale: float = 1.0
    decimate: int = 1

    def __post_init__(self) -> None:
        if self.time_unit not in TIME_UNITS:
            raise PhasesyncError(f"--time-unit takes s or ms, not {self.time_unit!r}.")
        if not 0 < abs(self.scale) < math.inf:
            raise PhasesyncError(f"--scale must be a finite number other than 0, not {self.scale}.")


class Pace(NamedTuple):
    step: float  # seconds between samples
    chunk: float  # seconds between their arrivals
    latency: float  # the age of the newest sample when it arrives


def measure_pace(source: Source, timeout: float) -> Pace:
    stamps, arrivals, deadline = np.empty(0), [], local_clock() + timeout + MEASURED_SECONDS
    offset, ages = ClockOffset(), []
    while len(stamps) < MEASURED_SAMPLES or np.ptp(stamps) < MEASURED_SECONDS:
        if local_clock() > deadline:
            raise PhasesyncError(
                f"The stream {source.name!r} sent {len(stamps)} samples in {timeout:g} s, which do "
                "not show its rate. Start the acquisition, or give a longer --timeout."
            )
        if len(new := source.pull(IDLE_SECONDS)[0]):
            stamps = np.append(stamps, new)
            arrivals.append(local_clock())
            offset.update(new[-1], arrivals[-1])
            ages.append(arrivals[-1] - new[-1] - offset.seconds)
    latency = float(np.clip(np.median(ages), 0, BACKLOG_SECONDS))
    return Pace(_step_of(source, stamps), chunk_seconds(np.array(arrivals)), latency)


def _step_of(source: Source, stamps: Array) -> float:
    """As stated, unless the stamps show otherwise."""
    real, rate = real_step(stamps), source.stated_rate
    if real <= 0:
        raise PhasesyncError(f"The time stamps of {source.name!r} do not rise. Mend its source.")
    if rate and rates_agree(real, 1 / rate):
        return 1 / rate
    if rate:
        log.warning("The stream states %.6g Hz, but runs at %.4g Hz, which is used", rate, 1 / real)
    return real


class Bridge:
    """`dt`, `block`, `horizon` and `speed` are for the client. Other times are LSL's seconds."""

    def __init__(self, source: Source, pace: Pace, conversion: Conversion):
        self._source, self._pace, self._conversion = source, pace, conversion
        self._step = pace.step * conversion.decimate
        self._clock = SteadyClock(self._step, regular=source.stated_rate > 0)
        self._offset = ClockOffset()
        self.speed = TIME_UNITS[conversion.time_unit]
        self.dt = self._step * self.speed
        self.block = round(min(max(min(pace.chunk, BACKLOG_SECONDS) / self._step, 1), MAX_BLOCK))
        # A plan must outlast a missed chunk and a pause. It gets no feedback, so keep it short.
        spare = (pace.latency + HICCUP_SECONDS) / self._step
        self.horizon = min(math.ceil(spare) + 2 * self.block + 1, MAX_HORIZON)
        self.channels = list(conversion.channels or source.labels)
        self.oscillators, odd = divmod(len(source.labels), len(self.channels))
        if odd:
            raise PhasesyncError(
                f"The stream's {len(source.labels)} channels do not divide among oscillators of "
                f"{len(self.channels)}. Choose with --columns, or mend --channels."
            )
        self._held = np.empty((0, 1 + len(source.labels)))  # stamps and values, short of a group
        self._rate = RateCheck(pace.step, keeps=True)
        self._statuses: set[str] = set()
        self._reported: set[str] = set()
        self._lingering = Lingering()
        self._next_report = 0.0
        self._validity = 0.0  # of a command, in model time

    def run(self, client: Client, outlets: Outlets, stopping: Callable[[], bool]) -> None:
        heard, self._plans = local_clock(), Plans(client, outlets, self._step, self.dt)
        self._source.pull(0.0)  # what came while the daemon was greeted is stale
        while not stopping():
            stamps, values = self._source.pull(IDLE_SECONDS)
            now = local_clock()
            if len(stamps):
                heard = now
                self._check_stamps(stamps, now)
            elif self._source.lost:
                heard = now
                self._start_over()
            elif now - heard > max(SILENT_SECONDS, 3 * self._pace.step):
                self._statuses.add(SILENT)
            t, rows = self._fresh(self._grouped(stamps, values), now)
            if len(rows):
                self._serve(t, rows, client, outlets)
            else:
                self._plans.rest()
            outlets.forget_before(now - 2 * (BACKLOG_SECONDS + self._step))
            self._report(now)
        self._plans.finish()

    def _start_over(self) -> None:
        """A stream that comes back may have another clock or rate, whatever it states."""
        self._plans.withdraw()
        self._statuses.add(LOST)
        self._held, self._offset = self._held[:0], ClockOffset()
        self._rate = RateCheck(self._pace.step, keeps=False)

    def _grouped(self, stamps: Array, values: Array) -> Array:
        """Rows of a stamp and values, each the mean of `decimate` samples."""
        rows = np.vstack([self._held, np.column_stack([stamps, values * self._conversion.scale])])
        size = self._conversion.decimate
        rows, self._held = np.split(rows, [len(rows) // size * size])
        return rows.reshape(-1, size, rows.shape[1]).mean(axis=1)

    def _fresh(self, rows: Array, now: float) -> tuple[Array, Array]:
        """The rows that can be served, and each one's model time."""
        taken = rows[:, 0] + self._offset.seconds
        t = self.speed * np.array([self._clock.time_of(stamp) for stamp in taken.tolist()])
        fresh = now - taken <= BACKLOG_SECONDS + self._step / 2
        if not fresh.all():
            self._statuses.add(BEHIND)
        if len(rows) and self._source.stated_rate and not self._rate.keeps:
            self._statuses.add(OFF_RATE)
            fresh[:] = False
        return t[fresh], rows[fresh]

    def _serve(self, t: Array, rows: Array, client: Client, outlets: Outlets) -> None:
        """Send the rows in blocks, and publish the last one's stimulus and every one's phase."""
        x = rows[:, 1:].reshape(len(rows), self.oscillators, -1)
        for block in self._blocks(t, x[0].size + self.oscillators * len(client.inputs)):
            taken = min(rows[block[-1], 0] + self._offset.seconds, local_clock())
            applied = outlets.published.means(taken - self._step * np.arange(len(block), -1, -1))
            wait = REPLY_SECONDS if block[-1] == len(rows) - 1 else 0.0
            client.step(t[block[-1]], x[block], wait, applied)
        self._statuses.add(client.status)
        expires = taken + (client.valid_until - t[-1]) / self.speed
        if client.status != NO_COMMAND and expires < local_clock() + self.block * self._step:
            self._statuses.add(LATE)
        self._plans.publish(t[-1], taken)
        outlets.publish_phases(self._phases(t, client), rows[:, 0])

    def _phases(self, t: Array, client: Client) -> Array:
        """[samples, oscillators], carried from the sample that the command answers."""
        if client.status == NO_COMMAND:
            self._validity = 0.0
            return np.full((len(t), self.oscillators), np.nan)
        # A command that has less time left than others had answers an earlier state.
        self._validity = max(self._validity, client.valid_until - t[-1])
        turned = client.omega * (t - (client.valid_until - self._validity))
        turned[np.abs(turned) > CARRIED_RADIANS] = np.nan
        return (client.phase + turned[:, None]) % math.tau

    def _blocks(self, t: Array, values: int) -> list[Array]:
        """The places of samples that are a step apart, as many as a message surely holds."""
        most = min(max(self.block, MAX_ENVELOPE_BYTES // (8 * values)), MAX_BLOCK)
        uneven = np.flatnonzero(np.abs(np.diff(t) - self.dt) > EVEN * self.dt) + 1
        return np.split(np.arange(len(t)), sorted({*uneven, *range(most, len(t), most)}))

    def _in_words(self, status: str) -> str:
        advice: dict[str, str] = {
            Status.WRONG_UNITS: f"; the stream states {self._source.units!s:.100}, see --scale",
            Status.WRONG_RATE: "; see --time-unit",
        }
        return f"{status} ({_IN_WORDS.get(status, 'see the daemon')}{advice.get(status, '')})"

    def _check_stamps(self, stamps: Array, now: float) -> None:
        former = self._offset.seconds
        self._offset.update(stamps[-1], now)
        if not former and abs(self._offset.seconds) > SILENT_SECONDS:
            log.warning("The stream is not stamped by LSL's clock, so its latency is not known")
        self._rate.update(stamps)

    def _report(self, now: float) -> None:
        if now >= self._next_report and self._statuses:
            if (statuses := self._lingering.statuses(self._statuses, now)) != self._reported:
                log.info("Status: %s", "; ".join(map(self._in_words, sorted(statuses))))
            self._reported, self._statuses = statuses, set()
            self._next_report = now + REPORT_SECONDS
