"""Read rigs' own files and folders, each with the reader that Neo has for it.

Neo's `get_io` is never asked to choose one, since it unpickles files and downloads libraries.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from trainer.readers.formats import rig_makers as makers
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Clock, RawSignal, Reader, marks, read_signals
from trainer.readers.table import Column, Kind, Table

# By a file's first bytes, and by the names of a folder's files.
RIGS = (
    (makers.Intan, rb"\x02\x27\x91\xc6|\xac\x27\x91\xd6", "info.rh[ds]"),
    (makers.OpenEphysBinary, rb'\{\s*"GUI version"', "**/structure.oebin"),
    (makers.OpenEphys, rb"header\.format = 'Open Ephys", "*.continuous"),
    (makers.Spike2, rb"..\(C\) CED 87", None),
    (makers.Blackrock, rb"NEURAL(SG|CD|EV)|BRSMPGRP|BREVENTS", None),
    (makers.Neuralynx, rb"#{8} Neuralynx", "*.[nN][cC][sS]"),
)
MARK = b"|".join(mark for _, mark, _ in RIGS)
# Streams and channels that are not the electrodes' own signals.
_INPUT = re.compile(
    r"^(USB board|RHD2000 (aux|supply)|DC Amp|Stim channel).*/|/(ainp|.*(ADC|AUX|SYNC))"
)


def _opened(path: Path, options: ReadOptions) -> makers.NeoRig:
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(64)
        rig = next(rig for rig, mark, _ in RIGS if re.match(mark, start, re.DOTALL))
    elif found := [rig for rig, _, files in RIGS if files and any(path.glob(files))]:
        rig = found[0]
    else:
        raise PhasesyncError(
            "It is a folder, and holds no recording of Open Ephys, Neuralynx or Intan's with an "
            "info file. Give a file or a folder in it."
        )
    require("neo", "readers", "Reading a rig's own files")
    logging.getLogger("neo").setLevel(logging.ERROR)
    try:
        return rig(path.resolve(), bool(options.stimulus))
    except (PhasesyncError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise PhasesyncError(
            f"Neo cannot read it ({printable(str(error))}). If it is cut short, copy it again. "
            "If not, export it from the rig's own program."
        ) from error


def _trials(neo: Any) -> Iterator[tuple[int, list[int]]]:
    """Each block's segments. They are one trial with pauses, until the clock starts again."""
    for block in range(neo.block_count()):
        segments = range(neo.segment_count(block))
        starts = np.array([neo.get_signal_t_start(block, own, 0) for own in segments])
        sizes = np.array([neo.get_signal_size(block, own, 0) for own in segments])
        middles = starts + sizes / 2 / neo.get_signal_sampling_rate(0)
        for own in np.split(segments, np.flatnonzero(starts[1:] < middles[:-1]) + 1):
            yield block, own.tolist()


def _clocks(rig: makers.NeoRig, block: int, segments: list[int], zero: float) -> list[Clock]:
    """One for each stream. Those that were sampled together share the part that they all have."""
    own = []
    for stream in range(rig.neo.signal_streams_count()):
        onsets, counts = np.hstack([rig.runs(block, segment, stream) for segment in segments])
        own.append(Clock(rig.rate(stream), onsets - zero, counts))
    shared: dict[Clock, Clock] = {}
    for clock in own:
        peers = list(filter(clock.is_with, own))
        common = Clock(clock.rate, clock.onsets, np.min([peer.counts for peer in peers], axis=0))
        shared = dict.fromkeys(peers, shared.get(clock, common)) | shared
    return [shared[clock] for clock in own]


def _reader(
    rig: makers.NeoRig, block: int, segments: list[int], stream: int, clock: Clock
) -> Reader:
    def samples(rows: slice, places: list[int]) -> Array:
        # Each run's segment, and its first row there.
        lengths = {own: rig.runs(block, own, stream)[1].astype(int) for own in segments}
        homes = [(own, first) for own, n in lengths.items() for first in np.cumsum(n) - n]
        values = np.empty((rows.stop - rows.start, len(places)))
        for run, own, filled in clock.parts(rows):
            segment, first = homes[run]
            span = int(first + own.start), int(first + own.stop)
            counts = rig.neo.get_analogsignal_chunk(block, segment, *span, stream, places)
            values[filled] = rig.neo.rescale_signal_raw_to_float(counts, "float64", stream, places)
        return values

    return samples


def _signals(rig: makers.NeoRig, block: int, segments: list[int]) -> list[RawSignal]:
    neo, signals = rig.neo, []
    zero, channels = rig.runs(block, segments[0], 0)[0, 0], neo.header["signal_channels"]
    for stream, clock in enumerate(_clocks(rig, block, segments, zero)):
        title, key, _ = neo.header["signal_streams"][stream]
        samples = _reader(rig, block, segments, stream, clock)
        for k, channel in enumerate(channels[channels["stream_id"] == key]):
            name, unit = printable(channel["name"]), printable(channel["units"])
            kind = Kind.SPARE if _INPUT.search(full := f"{title}/{name}") else Kind.CHANNEL
            signals.append(
                RawSignal(Column(name, unit, kind, (str(title), full)), clock, samples, k)
            )
    if all(signal.column.kind is Kind.SPARE for signal in signals):
        signals = [replace(s, column=replace(s.column, kind=Kind.CHANNEL)) for s in signals]
    for name, times, values, hold in rig.inputs(block, segments):
        if len(times):
            column = Column(name, "", Kind.SPARE, (name.rpartition("/")[2],))
            signals.append(marks(column, times - zero, values, hold))
    return signals


def read(path: Path, options: ReadOptions) -> list[Table]:
    rig = _opened(path, options)
    if not rig.neo.signal_streams_count():
        raise PhasesyncError("It holds only spikes or events. Give the continuous signals' file.")
    trials = [_signals(rig, *trial) for trial in _trials(rig.neo)]
    return [table for own in trials for table in read_signals(own, options, rig.notes)]
