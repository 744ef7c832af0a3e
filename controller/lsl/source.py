"""The stream that is read, and how it is found again when its amplifier restarts."""

import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as StreamTimeout

from controller.arrays import Array
from controller.control.channels import place_of
from controller.errors import PhasesyncError

RESOLVE_SECONDS = 1.0  # for every stream to answer: liblsl asks its KnownPeers only after 0.5 s
POLL_SECONDS = 0.02
SILENT_SECONDS = 1.0
BUFFER_SECONDS = 5
CHUNK_SAMPLES = 512


class _Absent(PhasesyncError):
    """The stream is not there, and may yet come."""


class Description(NamedTuple):
    uid: str  # new at each start
    device: str
    rate: float  # 0 for an irregular stream
    labels: list[str]  # "" where none is stated
    units: list[str]


def _find(name: str, timeout: float) -> Generator[None, None, pylsl.StreamInfo]:
    """Yields while it waits."""
    resolver, began = pylsl.ContinuousResolver(), pylsl.local_clock()
    while True:
        yield
        if (waited := pylsl.local_clock() - began) < RESOLVE_SECONDS:
            continue
        streams = resolver.results()
        named = [stream for stream in streams if stream.name() == name]
        if len(named) == 1:
            return named[0]
        if named:
            raise PhasesyncError(
                f"{len(named)} LSL streams are called {name!r}. Rename all but one."
            )
        if waited > timeout:
            others = sorted(stream.name() for stream in streams)
            raise _Absent(
                f"No LSL stream called {name!r} was found in {timeout:g} s. "
                + (f"These were: {others!s:.400}." if others else "Start its source first.")
            )


def _open(
    found: pylsl.StreamInfo, timeout: float
) -> Generator[None, None, tuple[pylsl.StreamInlet, Description]]:
    """Yields while it waits."""
    if found.channel_format() == pylsl.cf_string:
        raise PhasesyncError(
            f"The stream {found.name()!r} carries text. Name one that carries a signal."
        )
    # liblsl's own recovery would keep the old labels, and block a pull for over a second.
    inlet = pylsl.StreamInlet(
        found, BUFFER_SECONDS, recover=False, processing_flags=pylsl.proc_clocksync
    )
    deadline = pylsl.local_clock() + max(timeout, RESOLVE_SECONDS)
    with suppress(LostError):
        while pylsl.local_clock() < deadline:
            with suppress(StreamTimeout):  # each of these goes on in a thread of its own
                info = inlet.info(0.0)
                inlet.time_correction(0.0)
                inlet.open_stream(0.0)
                device = info.source_id() or info.hostname()
                channels = _described(info, "label"), _described(info, "unit")
                return inlet, Description(info.uid(), device, info.nominal_srate(), *channels)
            yield
    raise _Absent(
        f"The stream {found.name()!r} was found, but does not answer. Check the firewall."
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


def places_again(name: str, places: list[int], first: Description, now: Description) -> list[int]:
    """Where the channels that were at `places` are in a stream that has come back."""

    def changed(how: str) -> PhasesyncError:
        return PhasesyncError(
            f"The stream {name!r} came back {how:.400}, so the stimulus has stopped. Set the "
            "amplifier up as it was, or check the options, and start the bridge again."
        )

    if now.device != first.device:
        raise changed(f"from {now.device!r}, and not from the source_id or host {first.device!r}")
    if now.rate != first.rate:
        raise changed(f"at {now.rate:g} Hz, and not at {first.rate:g} Hz")
    moved = places
    if now.labels != first.labels:
        wanted = [first.labels[place] for place in places]
        if not all(own and first.labels.count(own) == now.labels.count(own) == 1 for own in wanted):
            raise changed(f"with the channels {now.labels!s:.200}, in place of {first.labels}")
        moved = [now.labels.index(own) for own in wanted]
    for before, after in zip(places, moved, strict=True):
        if now.units[after] != first.units[before]:
            raise changed(f"in {now.units[after]!r}, and not in {first.units[before]!r}")
    return moved


class Source:
    """While it is `lost`, a pull gives nothing, and looks for the stream without blocking."""

    def __init__(self, name: str, columns: Sequence[str], timeout: float):
        self.name, self.lost, self._timeout = name, False, timeout
        for _ in self._connect():
            time.sleep(POLL_SECONDS)
        first = self._first = self._stream
        labels = [label or f"x{k}" for k, label in enumerate(first.labels, 1)]
        self._search: Iterator[None] = iter(())
        self._chosen = [place_of_column(each, labels) for each in columns] or [*range(len(labels))]
        self._places = self._chosen
        self.labels = [labels[place] for place in self._chosen]
        self.units = [first.units[place] for place in self._chosen]
        self.stated_rate = first.rate

    def _connect(self) -> Iterator[None]:
        found = yield from _find(self.name, self._timeout)
        self._inlet, self._stream = yield from _open(found, self._timeout)
        self._heard = pylsl.local_clock()
        self._lookout: pylsl.ContinuousResolver | None = None

    def _reconnect(self) -> Iterator[None]:
        while self.lost:
            with suppress(_Absent):
                yield from self._connect()
                self._places = places_again(self.name, self._chosen, self._first, self._stream)
                self.lost = False

    def _replaced(self) -> bool:
        """An amplifier that hangs or loses power closes nothing. Only its successor tells."""
        if pylsl.local_clock() - self._heard < SILENT_SECONDS:
            return False
        self._lookout = self._lookout or pylsl.ContinuousResolver()
        uids = [each.uid() for each in self._lookout.results() if each.name() == self.name]
        return bool(uids) and self._stream.uid not in uids

    def pull(self, wait: float) -> tuple[Array, Array]:
        """All that has come: stamps on this machine's LSL clock, and [samples, channels]."""
        nothing = np.empty(0), np.empty((0, len(self._places)))
        if self.lost:
            time.sleep(wait)
            next(self._search, None)
            return nothing
        with suppress(LostError):
            samples, stamps = self._drain(wait)
            if samples:
                self._heard, self._lookout = pylsl.local_clock(), None
                return np.array(stamps), np.array(samples, float)[:, self._places]
            if not self._replaced():
                return nothing
        self.lost, self._search = True, self._reconnect()
        return nothing

    def _drain(self, wait: float) -> tuple[list[list[float]], list[float]]:
        first, stamp = self._inlet.pull_sample(wait)
        samples, stamps = ([], []) if first is None else ([first], [stamp])
        while samples and (waiting := self._inlet.samples_available()):
            more, more_stamps = self._inlet.pull_chunk(0.0, CHUNK_SAMPLES)
            samples += more
            stamps += more_stamps
            if waiting < CHUNK_SAMPLES:
                break
        return samples, stamps
