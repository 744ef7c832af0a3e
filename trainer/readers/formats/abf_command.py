"""Rebuild what an ABF file's analog outputs played in each sweep, in either version of the format.

The rules, and the header's fields and their places, are from Axon's file support pack: ABFHEADR.H
and ProtocolStructs.h. pyabf leaves some unread, and misreads version 1's holding levels and lists.
"""

import struct
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from controller.arrays import Array
from trainer.readers.names import printable

BLOCK = 512
LONG_HEADER = 6144  # of version 1.6 and later. Earlier ones keep their protocol elsewhere
WAVEFORM_FILE = 2  # of nWaveformSource, where 1 is the table of epochs
HOLDING_SHARE = 64  # a sweep begins and ends with a 64th of its samples at the holding level
STEP, RAMP, PULSES, TRIANGLES, COSINES, BIPHASIC = 1, 2, 3, 4, 5, 7  # nEpochType
OTHER_HOLDING, FIRST_OF_EPOCHS = 8, 11  # nULParamToVary; from 11, a row of the table at a time
# Those of an `Epoch`'s fields that pyabf reads in both versions.
_ROWS = "nEpochType", "fEpochInitLevel", "fEpochLevelInc", "lEpochInitDuration", "lEpochDurationInc"
_LISTED_ROWS = ("digital", "level", "duration", "period", "width")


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
class DacOutput:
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


def _outputs_1(abf: Any) -> list[DacOutput]:
    with Path(abf.abfFilePath).open("rb") as file:
        raw = file.read(LONG_HEADER)
    header = abf._headerV1
    if abf.dataByteStart < LONG_HEADER or header.fFileVersionNumber < 1.6:
        raise Uncertain("its header is older than version 1.6")

    def at(offset: int, form: str) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{form}", raw, offset)

    table = *(getattr(header, row) for row in _ROWS), at(2136, "20i"), at(2216, "20i")
    epochs = [Epoch(*fields) for fields in zip(*table, strict=True)]
    entries = zip(at(3368, "4h"), at(4400, "4h"), at(3376, "256s" * 4), strict=True)
    lists = {
        k: UserList(parameter, bool(repeats), text.decode("latin-1").strip("\0 "))
        for k, (parameter, repeats, text) in enumerate(entries)
        if at(3360, "4h")[k]
    }
    return [
        DacOutput(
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


def _outputs_2(abf: Any) -> list[DacOutput]:
    dac, table, section = abf._dacSection, abf._epochPerDacSection, abf._userListSection
    strings, lists = abf._stringsSection._indexedStrings, {}
    with Path(abf.abfFilePath).open("rb") as file:
        for entry in range(section._entryCount):  # only lists that are on have an entry
            file.seek(section._byteStart + entry * section._entrySize)
            number, _, parameter, repeats, text = struct.unpack("<4hi", file.read(12))
            lists[number] = UserList(parameter, bool(repeats), strings[text])
    rows = *(getattr(table, row) for row in _ROWS), table.lEpochPulsePeriod, table.lEpochPulseWidth
    fields = zip(*rows, strict=True)
    epochs = sorted(zip(table.nDACNum, table.nEpochNum, fields, strict=True))
    return [
        DacOutput(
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


def outputs(abf: Any) -> list[DacOutput]:
    return _outputs_1(abf) if abf.abfVersion["major"] == 1 else _outputs_2(abf)


def _shape(epoch: Epoch, before: float) -> Array:
    """An epoch's samples, after one that ended at the level `before`."""
    k, period, width = np.arange(epoch.duration), epoch.period, epoch.width
    if epoch.shape == STEP:
        return np.full(len(k), epoch.level)
    if epoch.shape == RAMP:
        return before + (epoch.level - before) * (k + 1) / len(k)
    if epoch.shape not in (PULSES, TRIANGLES, COSINES, BIPHASIC) or period <= 0:
        raise Uncertain(f"an epoch has a shape of an unknown kind, number {epoch.shape}")
    within = k % period
    if epoch.shape == COSINES:
        rise = (1 - np.cos(2 * np.pi * within / period)) / 2
    elif epoch.shape == TRIANGLES:
        rise = np.interp(within, [0, width, period], [0, 1, 0])
    else:
        second_half = (epoch.shape == BIPHASIC) & (within >= width // 2)
        rise = (within < width) * np.where(second_half, -1, 1)
    needed = width if epoch.shape in (PULSES, BIPHASIC) else period  # no pulse is cut short
    return before + (epoch.level - before) * rise * (k - within + needed <= len(k))


def _epochs(output: DacOutput, sweep: int) -> list[Epoch]:
    """The table for one sweep, from 0, with its increments and its user list applied."""
    epochs = {
        place: replace(
            own,
            level=own.level + sweep * own.level_step,
            duration=own.duration + sweep * own.duration_step,
        )
        for place, own in output.epochs.items()
    }
    listed = output.lists.get(output.number)
    if listed and listed.parameter >= FIRST_OF_EPOCHS:
        # Tables had 10 columns, and then 50. Only one of the two leads to an epoch that is on.
        number = listed.parameter - FIRST_OF_EPOCHS
        row, place = divmod(number, 50 if number >= 50 or max(epochs, default=0) >= 10 else 10)
        values = listed.text.replace(",", " ").split()
        if row and place in epochs:
            last = len(values) - 1
            entry = sweep % len(values) if listed.repeats and values else min(sweep, last)
            try:
                value: Any = (float if row == 1 else int)(values[entry])
                epochs[place] = replace(epochs[place], **{_LISTED_ROWS[row]: value})
            except (ValueError, IndexError) as error:
                raise Uncertain(f"its user list {printable(listed.text)!r} is unclear") from error
    return list(epochs.values())


def _from_table(output: DacOutput, sweeps: int, samples: int) -> list[Array]:
    waveforms, holding = [], output.holding
    for sweep in range(sweeps):
        rests = not output.source or (output.alternates and sweep % 2 != output.number)
        parts, level = [np.full(max(samples // HOLDING_SHARE, 1), holding)], holding
        epochs = [] if rests else [epoch for epoch in _epochs(output, sweep) if epoch.duration > 0]
        if (left := samples - len(parts[0]) - sum(epoch.duration for epoch in epochs)) < 0:
            raise Uncertain(f"the epochs of sweep {sweep + 1} are longer than the sweep")
        for epoch in epochs:
            parts.append(_shape(epoch, level))
            level = epoch.level
        holding = level if output.keeps_last_level else output.holding
        waveforms.append(np.concatenate([*parts, np.full(left, holding)]))
    return waveforms


def _stored_copy(abf: Any, number: int) -> Array | None:
    """[waveforms, samples]. Clampex keeps what it played from a file, in the converter's steps."""
    if abf.abfVersion["major"] == 1:
        return None
    dac, protocol = abf._dacSection, abf._protocolSection
    shape = dac.lDACFileNumEpisodes[number], abf.sweepPointCount, abf.channelCount
    offset, count = dac.lDACFilePtr[number] * BLOCK, int(np.prod(shape))
    if not 0 < offset < offset + 2 * count <= Path(abf.abfFilePath).stat().st_size:
        return None
    steps = np.fromfile(abf.abfFilePath, "<i2", count, offset=offset).reshape(shape)
    if np.any(steps != steps[..., :1]):  # it is not laid out as a value for each recorded one
        return None
    size = protocol.fDACRange * dac.fDACScaleFactor[number] / protocol.lDACResolution
    calibrated = steps[..., 0].astype(float) + dac.fDACCalibrationOffset[number]
    return calibrated * dac.fDACCalibrationFactor[number] * size


def _waveform_file(abf: Any, output: DacOutput) -> Array:
    """[waveforms, samples], from the file of that name in the recording's folder."""
    import pyabf

    path = Path(abf.abfFilePath).with_name(PureWindowsPath(output.file).name or "?")
    if not path.is_file():
        raise Uncertain(f"its waveform file {printable(path.name)!r} is not in the same folder")
    header = abf._headerV1 if abf.abfVersion["major"] == 1 else abf._dacSection
    source = (pyabf.ATF if path.suffix.lower() == ".atf" else pyabf.ABF)(str(path))
    chosen, samples = header.lDACFileEpisodeNum[output.number], abf.sweepPointCount
    if source.channelCount > 1 or chosen < 0 or chosen > source.sweepCount:
        raise Uncertain(f"it is not clear which signal of {printable(path.name)!r} was played")
    edge = samples // HOLDING_SHARE
    played = np.full((1 if chosen else source.sweepCount, samples), output.holding)
    for sweep, row in enumerate(played):
        source.setSweep(chosen - 1 if chosen else sweep)
        if len(source.sweepY) < samples - edge:
            raise Uncertain(f"its waveform file {printable(path.name)!r} is shorter than a sweep")
        scale, offset = header.fDACFileScale[output.number], header.fDACFileOffset[output.number]
        row[edge : samples - edge] = source.sweepY[edge : samples - edge] * scale + offset
    return played


def command(abf: Any, output: DacOutput) -> list[Array]:
    """One waveform a sweep, in the output's unit."""
    sweeps, samples = abf.sweepCount, abf.sweepPointCount
    header = abf._headerV1 if abf.abfVersion["major"] == 1 else abf._protocolSection
    if output.conditioned:
        raise Uncertain("a conditioning train came before each sweep")
    if any(own.parameter == OTHER_HOLDING for own in output.lists.values()):
        raise Uncertain("a user list changed a holding level")
    if output.alternates and (output.number > 1 or output.keeps_last_level or output.source > 1):
        raise Uncertain("its outputs took turns")
    if header.lNumSamplesPerEpisode != samples * abf.channelCount:
        raise Uncertain("its sweeps are not as long as its protocol says")
    if output.source == WAVEFORM_FILE:
        played = _stored_copy(abf, output.number)
        played = _waveform_file(abf, output) if played is None else played
        if 1 < len(played) < sweeps:
            raise Uncertain("its waveform file has fewer sweeps than it has")
        waveforms = [played[sweep % len(played)] for sweep in range(sweeps)]
    else:
        waveforms = _from_table(output, sweeps, samples)
    # A run may be stopped early, but only an editor takes sweeps out of its middle.
    edited = abf.abfVersion["major"] > 1 and abf._headerV2.uModifierNameIndex
    moved = sweeps > header.lEpisodesPerRun or (edited and sweeps < header.lEpisodesPerRun)
    if moved and any(np.any(own != waveforms[0]) for own in waveforms):
        raise Uncertain("sweeps were added or removed after it was recorded")
    return waveforms
