"""What an ABF file's header says about each analog output, in either version of the format.

The fields and their places are from ABFHEADR.H and ProtocolStructs.h in Axon's file support pack.
pyabf leaves some unread, and misreads version 1's holding levels and user lists.
"""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BLOCK = 512
LONG_HEADER = 6144  # of version 1.6 and later. Earlier ones keep their protocol elsewhere
WAVEFORM_FILE = 2  # of nWaveformSource, where 1 is the table of epochs


class Uncertain(Exception):
    """Why an output's waveform cannot be known."""


@dataclass(frozen=True)
class Epoch:
    """One column of the protocol's table. Times are in samples."""

    shape: int
    level: float
    level_step: float  # from one sweep to the next
    duration: int
    duration_step: int
    period: int
    width: int


@dataclass(frozen=True)
class UserList:
    """Values that replace one parameter, a value a sweep."""

    parameter: int
    repeats: bool
    text: str


@dataclass(frozen=True)
class Output:
    number: int
    name: str
    unit: str
    source: int  # 0 if it only holds
    holding: float
    keeps_last_level: bool  # between sweeps
    conditioned: bool  # by a train of pulses before each sweep
    alternates: bool  # the first two outputs take turns
    epochs: dict[int, Epoch]  # those that are on, by their place in the table
    lists: dict[int, UserList]  # every output's, by its number
    file: str  # the waveform file's path, on the computer that recorded


def _outputs_1(abf: Any) -> list[Output]:
    with Path(abf.abfFilePath).open("rb") as file:
        raw = file.read(LONG_HEADER)
    header = abf._headerV1
    if abf.dataByteStart < LONG_HEADER or header.fFileVersionNumber < 1.6:
        raise Uncertain("its header is older than version 1.6")

    def at(offset: int, form: str) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{form}", raw, offset)

    table = zip(
        header.nEpochType,
        header.fEpochInitLevel,
        header.fEpochLevelInc,
        header.lEpochInitDuration,
        header.lEpochDurationInc,
        at(2136, "20i"),
        at(2216, "20i"),
        strict=True,
    )
    epochs = [Epoch(*fields) for fields in table]
    entries = zip(at(3368, "4h"), at(4400, "4h"), at(3376, "256s" * 4), strict=True)
    lists = {
        k: UserList(parameter, bool(repeats), text.decode("latin-1").strip("\0 "))
        for k, (parameter, repeats, text) in enumerate(entries)
        if at(3360, "4h")[k]
    }
    return [
        Output(
            number=k,
            name=header.sDACChannelName[k],
            unit=header.sDACChannelUnit[k],
            source=header.nWaveformSource[k] * bool(header.nWaveformEnable[k]),
            holding=at(1394, "4f")[k],
            keeps_last_level=bool(header.nInterEpisodeLevel[k]),
            conditioned=bool(at(3260, "2h")[k]),
            alternates=bool(at(5876, "h")[0]),
            epochs={n: epoch for n, epoch in enumerate(epochs[10 * k :][:10]) if epoch.shape},
            lists=lists,
            file=header.sDACFilePath[k].strip("\0"),
        )
        for k in range(2)
    ]


def _outputs_2(abf: Any) -> list[Output]:
    dac, table, section = abf._dacSection, abf._epochPerDacSection, abf._userListSection
    strings, lists = abf._stringsSection._indexedStrings, {}
    with Path(abf.abfFilePath).open("rb") as file:
        for entry in range(section._entryCount):  # only lists that are on have an entry
            file.seek(section._byteStart + entry * section._entrySize)
            number, _, parameter, repeats, text = struct.unpack("<4hi", file.read(12))
            lists[number] = UserList(parameter, bool(repeats), strings[text])
    fields = zip(
        table.nEpochType,
        table.fEpochInitLevel,
        table.fEpochLevelInc,
        table.lEpochInitDuration,
        table.lEpochDurationInc,
        table.lEpochPulsePeriod,
        table.lEpochPulseWidth,
        strict=True,
    )
    epochs = sorted(zip(table.nDACNum, table.nEpochNum, fields, strict=True))
    return [
        Output(
            number=number,
            name=strings[dac.lDACChannelNameIndex[k]],
            unit=strings[dac.lDACChannelUnitsIndex[k]],
            source=dac.nWaveformSource[k] * bool(dac.nWaveformEnable[k]),
            holding=dac.fDACHoldingLevel[k],
            keeps_last_level=bool(dac.nInterEpisodeLevel[k]),
            conditioned=bool(dac.nConditEnable[k]),
            alternates=bool(abf._protocolSection.nAlternateDACOutputState),
            epochs={n: Epoch(*own) for output, n, own in epochs if output == number and own[0]},
            lists=lists,
            file=strings[dac.lDACFilePathIndex[k]],
        )
        for k, number in enumerate(dac.nDACNum)
    ]


def outputs(abf: Any) -> list[Output]:
    return _outputs_1(abf) if abf.abfVersion["major"] == 1 else _outputs_2(abf)
