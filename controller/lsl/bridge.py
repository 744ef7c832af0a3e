"""Act as a plant whose states are a stream's samples."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.client import Client
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.lsl.clock import SteadyClock, rates_agree, real_step
from controller.lsl.outlets import Outlets
from controller.lsl.source import Source
from controller.wire.messages import NO_COMMAND, STATUS_IN_WORDS, Status

TIME_UNITS = {"s": 1.0, "ms": 1e3}  # model time in a second
MEASURED_SECONDS = 1.0  # the real rate is measured over this long,
MEASURED_SAMPLES = 12  # and at least so many samples
RECHECKED_SECONDS = 5.0  # and then again and again, over this long
IDLE_SECONDS = 0.05  # without samples, a zero stimulus is published this often
REPLY_SECONDS = 0.1  # the longest wait for a command
BACKLOG_SECONDS = 0.5  # samples older than this are dropped
SILENT_SECONDS = 1.0
REPORT_SECONDS = 0.5  # so a status that flickers makes few lines

SILENT, BEHIND = "silent", "behind"
_IN_WORDS = {
    **{status.value: words for status, words in STATUS_IN_WORDS.items()},
    NO_COMMAND: "the daemon does not answer",
    SILENT: "the stream sends nothing",
    BEHIND: "samples were dropped because they come faster than they are answered; see --decimate",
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


def measure_step(source: Source, timeout: float) -> float:
    """Seconds between samples: as stated, unless the stamps show otherwise."""
    stamps, deadline = np.empty(0), time.monotonic() + timeout + MEASURED_SECONDS
    while len(stamps) < MEASURED_SAMPLES or np.ptp(stamps) < MEASURED_SECONDS:
        if time.monotonic() > deadline:
            raise PhasesyncError(
                f"The stream {source.name!r} sent {len(stamps)} samples in {timeout:g} s, which do "
                "not show its rate. Start the acquisition, or give a longer --timeout."
            )
        stamps = np.append(stamps, source.pull(IDLE_SECONDS)[0])
    real, rate = real_step(stamps), source.stated_rate
    if real <= 0:
        raise PhasesyncError(f"The time stamps of {source.name!r} do not rise. Mend its source.")
    if rate and rates_agree(real, 1 / rate):
        return 1 / rate
    if rate:
        log.warning("The stream states %.6g Hz, but runs at %.4g Hz, which is used", rate, 1 / real)
    return real


class Bridge:
    def __init__(self, source: Source, step: float, conversion: Conversion):
        self._source, self._step, self._conversion = source, step, conversion
        self._unit = TIME_UNITS[conversion.time_unit]
        self._clock = SteadyClock(step * conversion.decimate, regular=source.stated_rate > 0)
        self.dt = step * conversion.decimate * self._unit
        self.channels = list(conversion.channels or source.labels)
        self.oscillators, spare = divmod(len(source.labels), len(self.channels))
        if spare:
            raise PhasesyncError(
                f"The stream's {len(source.labels)} channels do not divide among oscillators of "
                f"{len(self.channels)}. Choose with --columns, or mend --channels."
            )
        self._held = np.empty((0, 1 + len(source.labels)))  # stamps and values, short of a group
        self._stamps: list[float] = []
        self._statuses: set[str] = set()
        self._reported: set[str] = set()
        self._next_report = 0.0

    def run(self, client: Client, outlets: Outlets, stopping: Callable[[], bool]) -> None:
        expires, heard = math.inf, time.monotonic()
        self._source.pull(0.0)  # what came while the daemon was greeted is stale
        while not stopping():
            stamps, values = self._source.pull(
                min(max(expires - time.monotonic(), 0), IDLE_SECONDS)
            )
            now = time.monotonic()
            if len(stamps):
                heard = now
                self._recheck_rate(stamps)
            if len(rows := self._grouped(stamps, values)):
                expires = now + self._serve(rows, client, outlets)
            elif now >= expires or expires == math.inf:
                outlets.publish_zero()
                expires = math.inf
            if now - heard > max(SILENT_SECONDS, 3 * self._step):
                self._statuses.add(SILENT)
            self._report(now)

    def _grouped(self, stamps: Array, values: Array) -> Array:
        """Rows of a stamp and values, each the mean of `decimate` samples."""
        rows = np.vstack([self._held, np.column_stack([stamps, values * self._conversion.scale])])
        size = self._conversion.decimate
        rows, self._held = np.split(rows, [len(rows) // size * size])
        rows = rows.reshape(-1, size, rows.shape[1]).mean(axis=1)
        most = math.ceil(BACKLOG_SECONDS / (self._step * size))
        if len(rows) > most:
            self._statuses.add(BEHIND)
            return rows[-1:]
        return rows

    def _serve(self, rows: Array, client: Client, outlets: Outlets) -> float:
        """Publish each row's phase and the last one's stimulus. Returns for how long that holds."""
        wait = REPLY_SECONDS if client.status != NO_COMMAND else 0.0
        for place, row in enumerate(rows, 1):
            t = self._clock.time_of(row[0]) * self._unit
            u = client.step(
                t,
                row[1:].reshape(self.oscillators, -1),
                REPLY_SECONDS if place == len(rows) else wait,
            )
            wait *= client.status != NO_COMMAND
            outlets.publish_phase(client.phase, row[0])
            self._statuses.add(client.status)
        outlets.publish_stimulus(u)
        return max(client.valid_until - t, 0) / self._unit

    def _in_words(self, status: str) -> str:
        advice: dict[str, str] = {
            Status.WRONG_UNITS: f"; the stream states {self._source.units!s:.100}, see --scale",
            Status.WRONG_RATE: "; see --time-unit",
        }
        return f"{status} ({_IN_WORDS.get(status, 'see the daemon')}{advice.get(status, '')})"

    def _recheck_rate(self, stamps: Array) -> None:
        self._stamps += stamps.tolist()
        if len(self._stamps) >= max(RECHECKED_SECONDS / self._step, MEASURED_SAMPLES):
            real, self._stamps = real_step(np.array(self._stamps)), []
            if real > 0 and not rates_agree(real, self._step):
                log.warning("The stream now runs at %.4g Hz, not %.4g Hz", 1 / real, 1 / self._step)

    def _report(self, now: float) -> None:
        if now >= self._next_report and self._statuses:
            if self._statuses != self._reported:
                log.info("Status: %s", "; ".join(map(self._in_words, sorted(self._statuses))))
            self._reported, self._statuses = self._statuses, set()
            self._next_report = now + REPORT_SECONDS
