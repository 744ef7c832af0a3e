"""How Neo's reader for each maker's rig is opened, and what it leaves unsaid.

Neo joins or fills some dropouts, and gives digital inputs without their levels. Both are taken
from what it has mapped of the files, so the tests pin each of these private names.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.names import printable
from trainer.readers.signals import Hold

Inputs = Iterator[tuple[str, Array, Array, Hold]]  # each one's name, times and values


def _runs(ticks: Array, rate: float, each: float = 1, stride: int = 1) -> Array:
    """From a count of ticks that goes up by `stride` a record, of `each` samples."""
    firsts = np.zeros(1, int)
    if int(ticks[-1]) - int(ticks[0]) != stride * (len(ticks) - 1):
        firsts = np.append(0, np.flatnonzero(np.diff(ticks) != stride) + 1)
    return np.array([ticks[firsts] / rate, np.diff(np.append(firsts, len(ticks)) * each // 1)])


def _bits(name: str, times: Array, words: Array) -> Inputs:
    """Each line of a digital port that is ever high, counted from 0."""
    for bit in range(16):
        if (levels := words.astype(int) >> bit & 1).any():
            yield f"{name}{bit}", times, levels, Hold.LEVEL


def _lines(name: str, times: Array, lines: Array, levels: Array) -> Inputs:
    """Each line, from its edges. One that first falls has been high from the start."""
    for line in np.unique(lines).tolist():
        own = lines == line
        edges, after = times[own], levels[own] > 0
        if not after[0]:
            edges, after = np.append(min(edges[0], 0), edges), np.append(True, after)
        yield printable(f"{name}{line}"), edges, after, Hold.LEVEL


class NeoRig:
    """`neo` is the reader, with its header parsed. Files of events are opened only if `asked`."""

    def __init__(self, path: Path, asked: bool):
        from neo import rawio

        self.asked, self.notes = asked, list[str]()
        self.neo = self.reader(rawio, path)
        self.neo.parse_header()

    def reader(self, rawio: Any, path: Path) -> Any:
        raise NotImplementedError

    def rate(self, stream: int) -> float:
        return float(self.neo.get_signal_sampling_rate(stream))

    def runs(self, *place: int) -> Array:
        """[2, runs]: the onsets and lengths of the unbroken runs in a block, segment and stream."""
        return np.array([[self.neo.get_signal_t_start(*place)], [self.neo.get_signal_size(*place)]])

    def compare(self, *lengths: int) -> None:
        if min(lengths) < max(lengths):
            self.notes.append("One of its files is cut short, so the others were read as far.")

    def inputs(self, block: int, segments: list[int]) -> Inputs:
        """The digital inputs that are stored as events."""
        yield from ()


class Intan(NeoRig):
    def reader(self, rawio: Any, path: Path) -> Any:
        file = next(path.glob("info.rh[ds]")) if path.is_dir() else path
        return rawio.IntanRawIO(file, ignore_integrity_checks=True)

    def rate(self, stream: int) -> float:
        """In files of their own, the slower inputs are repeated up to the amplifiers' rate."""
        apart = self.neo.file_format != "header-attached"
        return float(self.neo._global_info["sampling_rate"]) if apart else super().rate(stream)

    def runs(self, *place: int) -> Array:
        fastest = float(self.neo._global_info["sampling_rate"])
        runs = _runs(self.neo.get_intan_timestamps(), fastest, self.rate(place[2]) / fastest)
        if runs[1].sum() != self.neo.get_signal_size(*place):
            raise PhasesyncError("One of its files is cut short. Copy the folder again.")
        return runs


class OpenEphys(NeoRig):
    TTL = 3  # the type of such an event

    def reader(self, rawio: Any, path: Path) -> Any:
        folder = path if path.is_dir() else path.parent
        if any(re.fullmatch(r"[\d_]+", file.stem) for file in folder.glob("*.continuous")):
            raise PhasesyncError(  # Neo would take the channels for experiments
                "Its channels have only numbers. Rename the files from 100_1 to 100_CH1, and so on."
            )
        return rawio.OpenEphysRawIO(folder)

    def runs(self, *place: int) -> Array:
        self.neo._gap_mode = False  # or it would fill them with zeros
        records = self.neo._sigs_memmap[place[1]][0]
        self.compare(*(file.stat().st_size for file in self.neo._info["continuous"][place[1]]))
        length = records["samples"].shape[1]
        return _runs(records["timestamp"], self.rate(place[2]), length, length)

    def inputs(self, block: int, segments: list[int]) -> Inputs:
        if found := [own for k, own in self.neo._events_memmap.items() if k in segments]:
            events = np.concatenate(found)
            events = events[events["event_type"] == self.TTL]
            times = events["timestamp"] / self.rate(0)
            yield from _lines("TTL", times, events["chan_id"] + 1, events["event_id"])


class OpenEphysBinary(NeoRig):
    def reader(self, rawio: Any, path: Path) -> Any:
        folder = path if path.is_dir() else path.parent
        tail = r"(/Record[^/]*)?/experiment\d+/recording\d+/structure.oebin$"
        sessions = {re.sub(tail, "", own.as_posix()) for own in folder.glob("**/structure.oebin")}
        if len(sessions) > 1 or any(own.endswith(".oebin") for own in sessions):
            raise PhasesyncError(
                "It must hold one session, in folders named as Open Ephys names them, such as "
                "experiment1/recording1. Give each session's own folder."
            )
        return rawio.OpenEphysBinaryRawIO(folder)

    def _ticks(self, block: int, segment: int, stream: int) -> tuple[Array, float, float]:
        """A stream's sample numbers, its rate, and the time of its sample number 0."""
        every = self.neo._sig_streams[block][segment]
        info = every[int(self.neo.header["signal_streams"]["buffer_id"][stream])]
        folder = Path(info["raw_filename"]).parent
        stamps = np.load(folder / "timestamps.npy", mmap_mode="r")
        if not (numbers := folder / "sample_numbers.npy").exists():  # before version 0.6
            return stamps, info["sample_rate"], 0.0
        ticks = np.load(numbers, mmap_mode="r")
        if len(every) == 1:
            return ticks, info["sample_rate"], 0.0
        # Each device counts by its own clock, and the stamps put them all on one.
        rate = (ticks[-1] - ticks[0]) / (stamps[-1] - stamps[0])
        rate = rate if stamps[-1] > stamps[0] >= 0 else info["sample_rate"]
        return ticks, rate, stamps[0] - ticks[0] / rate

    def rate(self, stream: int) -> float:
        return float(self._ticks(0, 0, stream)[1])

    def runs(self, *place: int) -> Array:
        (ticks, rate, zero), size = self._ticks(*place), self.neo.get_signal_size(*place)
        self.compare(len(ticks), size)
        return _runs(ticks[:size], rate) + np.array([[zero], [0]])

    def inputs(self, block: int, segments: list[int]) -> Inputs:
        streams = [self.neo._evt_streams[block][own].values() for own in segments]
        lines = [own for own in zip(*streams, strict=True) if "TTL" in own[0]["folder_name"]]
        for parts in lines:
            # Before version 0.6 the files had the second of these names.
            ticks, states = (
                np.concatenate([np.load(own.get(new) or own[old]) for own in parts])
                for new, old in (
                    ("sample_numbers_npy", "timestamps_npy"),
                    ("states_npy", "channel_states_npy"),
                )
            )
            times = ticks / parts[0]["sample_rate"]
            if len(self.neo._sig_streams[block][0]) > 1 and "sample_numbers_npy" in parts[0]:
                times = np.concatenate([np.load(own["timestamps_npy"]) for own in parts])
            source = f"{Path(parts[0]['folder_name']).parts[0]}/" * (len(lines) > 1)
            yield from _lines(f"{source}TTL", times, np.abs(states), states)


class Spike2(NeoRig):
    LEVEL = 4  # the kind of channel that has both edges

    def reader(self, rawio: Any, path: Path) -> Any:
        class WideSteps(rawio.Spike2RawIO):
            def __setattr__(self, name: str, value: Any) -> None:
                if name == "_global_info":  # as 16 bits, a slow channel's step would overflow
                    value["us_per_time"] = int(value["us_per_time"])
                super().__setattr__(name, value)

        return WideSteps(str(path), try_signal_grouping=False)

    def inputs(self, block: int, segments: list[int]) -> Inputs:
        for k, (name, number, _) in enumerate(self.neo.header["event_channels"]):
            ticks = self.neo.get_event_timestamps(0, 0, k, 0, 2**31 * self.neo._time_factor)[0]
            times, info = ticks * self.neo._time_factor, self.neo._channel_infos[int(number)]
            if info["kind"] == self.LEVEL:
                levels = (np.arange(len(times) + 1) + (not info["init_low"])) % 2
                yield printable(name), np.append(0, times), levels, Hold.LEVEL
            else:
                yield printable(name), times, np.ones(len(times)), Hold.EVENT


class Blackrock(NeoRig):
    def reader(self, rawio: Any, path: Path) -> Any:
        number = int(path.suffix[-1]) if path.suffix[-1:].isdecimal() else "all"
        with path.open("rb") as file:  # the oldest version keeps its gains with the events
            events = self.asked or file.read(8) == b"NEURALSG"
        return rawio.BlackrockRawIO(path, nsx_to_load=number, load_nev=events, gap_tolerance_ms=0)

    def inputs(self, block: int, segments: list[int]) -> Inputs:
        for k in np.flatnonzero(self.neo.header["event_channels"]["name"] == "digital_input_port"):
            found = [self.neo.get_event_timestamps(block, own, k)[::2] for own in segments]
            ticks, words = map(np.concatenate, zip(*found, strict=True))
            yield from _bits("DIN", self.neo.rescale_event_timestamp(ticks, "float64", k), words)


class Neuralynx(NeoRig):
    def reader(self, rawio: Any, path: Path) -> Any:
        from neo.rawio.neuralynxrawio.nlxheader import NlxHeader

        folder = path if path.is_dir() else path.parent
        one = path.suffix.lower() == ".ncs"
        signals = [path] if one else sorted(folder.glob("*.[nN][cC][sS]"))
        events = folder.glob("*.[nN][eE][vV]") if self.asked else ()
        names = [file.name for file in (*signals, *events)]
        rate = max((NlxHeader(file).get("sampling_rate", 1) for file in signals), default=1)
        # A record's stamp may be off by less than a sample, with nothing lost.
        return rawio.NeuralynxRawIO(folder, names, None, True, gap_tolerance_ms=900 / rate)

    def runs(self, *place: int) -> Array:
        for records in self.neo._sigs_memmaps[place[1]].values() if not place[2] else ():
            if np.any(records["nb_valid"][:-1] < records["samples"].shape[1]):
                raise NotImplementedError("records that are part full, with no pause after them")
        return super().runs(*place)

    def inputs(self, block: int, segments: list[int]) -> Inputs:
        for events in self.neo._nev_memmap.values():
            found = [re.match(rb"TTL .*port (\d+) value|", text) for text in events["event_string"]]
            ports = np.array([int(own[1] or -1) for own in found if own])
            for port in np.unique(ports[ports >= 0]):
                own = events[ports == port]
                yield from _bits(f"TTL{port}_", own["timestamp"] / 1e6, own["ttl_input"])
