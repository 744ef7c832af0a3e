"""The stream that is read, and those that are published."""

import math
import time
from collections.abc import Sequence

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as StreamTimeout

from controller.arrays import Array
from controller.control.channels import place_of
from controller.errors import PhasesyncError
from controller.runlog.trials import Schedule
from controller.wire.messages import MAX_BLOCK

RESOLVE_SECONDS = 0.5  # long enough for every stream on a network to answer
BUFFER_SECONDS = 5
CHUNK_SAMPLES = 512
BUFFERED_SAMPLES = 1000  # for a reader of the stimulus that falls behind
FLUSH_SECONDS = 0.2  # an outlet sends from its own thread, and has no way to wait for it


def _find(name: str, timeout: float) -> pylsl.StreamInfo:
    deadline = time.perf_counter() + timeout
    while True:
        streams = pylsl.resolve_streams(RESOLVE_SECONDS)
        named = [stream for stream in streams if stream.name() == name]
        if len(named) == 1:
            return named[0]
        if named:
            raise PhasesyncError(
                f"{len(named)} LSL streams are called {name!r}. Rename all but one."
            )
        if time.perf_counter() > deadline:
            others = sorted(stream.name() for stream in streams)
            raise PhasesyncError(
                f"No LSL stream called {name!r} was found in {timeout:g} s. "
                + (f"These were: {others!s:.400}." if others else "Start its source first.")
            )


def _described(info: pylsl.StreamInfo, key: str) -> list[str]:
    """What the stream's description says of each channel, or ""."""
    values, channel = [], info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        values.append(channel.child_value(key))
        channel = channel.next_sibling("channel")
    return values


def _number(text: str) -> int | None:
    return int(text) if text.strip().isdecimal() and len(text) < 10 else None


def place_of_column(column: str, labels: list[str]) -> int:
    """`column` is a label or a place from 1. `label:47` and `place:47` say which."""
    how, _, name = column.partition(":")
    if how not in ("label", "place") or column in labels:
        how, name = "", column
    number, places = _number(name), set()
    if how != "label" and number and number <= len(labels):
        places.add(number - 1)
    if how != "place" and (spelt := place_of(name, labels)) is not None:
        places |= {k for k, label in enumerate(labels) if label == labels[spelt]}
    elif how != "place" and number is not None:
        places |= {k for k, label in enumerate(labels) if _number(label) == number}
    if len(places) > 1:
        meant = " or ".join(f"place:{k + 1} (labelled {labels[k]!r})" for k in sorted(places))
        advice = f", or label:{name}" if number is not None else ""
        raise PhasesyncError(
            f"--columns {column} could mean {meant:.400}. Give one of those{advice}."
        )
    if not places:
        raise PhasesyncError(
            f"The stream has no channel {column!r}. Give --columns labels from {labels!s:.400}, "
            "or places from 1."
        )
    return places.pop()


class Source:
    def __init__(self, name: str, columns: Sequence[str], timeout: float):
        self.name = name
        found = _find(name, timeout)
        if found.channel_format() == pylsl.cf_string:
            raise PhasesyncError(
                f"The stream {name!r} carries text. Name one that carries a signal."
            )
        self._inlet = pylsl.StreamInlet(
            found, BUFFER_SECONDS, processing_flags=pylsl.proc_clocksync
        )
        try:
            info = self._inlet.info(timeout)
            self._inlet.time_correction(timeout)  # the first estimate is slow
            self._inlet.open_stream(timeout)
        except (StreamTimeout, LostError) as error:
            raise PhasesyncError(
                f"The stream {name!r} was found, but does not answer. Check the firewall."
            ) from error
        labels = [label or f"x{k}" for k, label in enumerate(_described(info, "label"), 1)]
        units = _described(info, "unit")
        self._places = [place_of_column(each, labels) for each in columns] or [*range(len(labels))]
        self.labels = [labels[place] for place in self._places]
        self.units = [units[place] for place in self._places]
        self.stated_rate: float = info.nominal_srate()  # 0 for an irregular stream

    def pull(self, wait: float) -> tuple[Array, Array]:
        """All that has come: stamps on this machine's LSL clock, and [samples, channels]."""
        try:
            first, stamp = self._inlet.pull_sample(wait)
            samples, stamps = ([], []) if first is None else ([first], [stamp])
            while samples and (waiting := self._inlet.samples_available()):
                more, more_stamps = self._inlet.pull_chunk(0.0, CHUNK_SAMPLES)
                samples += more
                stamps += more_stamps
                if waiting < CHUNK_SAMPLES:
                    break
        except StreamTimeout:
            samples, stamps = [], []
        except LostError as error:
            raise PhasesyncError(
                f"The stream {self.name!r} was lost. Give it a source_id, so that it is found "
                "again when it comes back."
            ) from error
        values = (
            np.array(samples, float)[:, self._places]
            if samples
            else np.empty((0, len(self._places)))
        )
        return np.array(stamps), values


def _outlet(
    name: str, kind: str, labels: Sequence[str], unit: str, buffered: int
) -> pylsl.StreamOutlet:
    info = pylsl.StreamInfo(
        name, kind, len(labels), pylsl.IRREGULAR_RATE, "float32", f"phasesync:{name}"
    )
    channels = info.desc().append_child("channels")
    for label in labels:
        channel = channels.append_child("channel")
        channel.append_child_value("label", label).append_child_value("unit", unit)
    return pylsl.StreamOutlet(info, max_buffered=math.ceil(buffered / 100))  # counted in hundreds


class Outlets:
    """NAME-phase, and the plans as NAME-`ending`. `published` is the stimulus that they gave."""

    def __init__(
        self, name: str, ending: str, oscillators: int, inputs: Sequence[str], horizon: int
    ):
        suffixes = [f"_{k + 1}" for k in range(oscillators)] if oscillators > 1 else [""]
        driven = [f"{each}{suffix}" for suffix in suffixes for each in inputs]
        self.names = [f"{name}-phase", f"{name}-{ending}"][: 1 + bool(driven)]
        phases, rows = [f"phase{suffix}" for suffix in suffixes], BUFFERED_SAMPLES + 2 * horizon
        self._phase = _outlet(self.names[0], "Phase", phases, "radians", MAX_BLOCK)
        self._stimulus = _outlet(self.names[1], "Control", driven, "", rows) if driven else None
        self._zero = np.zeros((oscillators, len(inputs)))
        self.published = Schedule((oscillators, len(inputs)))

    def publish_phases(self, phases: Array, stamps: Array) -> None:
        self._phase.push_chunk(phases.tolist(), stamps.tolist())

    def publish_zero(self) -> None:
        self.publish_rows(self._zero[None], np.array([pylsl.local_clock()]))

    def publish_rows(self, rows: Array, stamps: Array) -> None:
        if self._stimulus:  # in one chunk, so that a plan never leaves without its final zero
            self._stimulus.push_chunk(rows.reshape(len(rows), -1).tolist(), stamps.tolist())
        self.published.replace(stamps, rows)

    def close(self) -> None:
        self.publish_zero()
        time.sleep(FLUSH_SECONDS)
