"""Find a named stream, and read some of its channels."""

import time
from collections.abc import Sequence

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as StreamTimeout

from controller.arrays import Array
from controller.control.channels import place_of
from controller.errors import PhasesyncError

RESOLVE_SECONDS = 0.5  # long enough for every stream on a network to answer
BUFFER_SECONDS = 5
CHUNK_SAMPLES = 512


def _find(name: str, timeout: float) -> pylsl.StreamInfo:
    deadline = time.monotonic() + timeout
    while True:
        streams = pylsl.resolve_streams(RESOLVE_SECONDS)
        named = [stream for stream in streams if stream.name() == name]
        if len(named) == 1:
            return named[0]
        if named:
            raise PhasesyncError(
                f"{len(named)} LSL streams are called {name!r}. Rename all but one."
            )
        if time.monotonic() > deadline:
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


def _place(column: str, labels: list[str]) -> int:
    by_place = column.isdecimal() and 1 <= int(column) <= len(labels)
    place = int(column) - 1 if by_place else place_of(column, labels)
    if place is None:
        raise PhasesyncError(
            f"The stream has no channel {column!r}. Give --columns labels from {labels!s:.400}, "
            "or places from 1."
        )
    return place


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
        self._places = [_place(column, labels) for column in columns] or list(range(len(labels)))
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
