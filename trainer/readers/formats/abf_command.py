"""Rebuild what an analog output played in each sweep, by the rules of Axon's file support pack."""

from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from controller.arrays import Array
from trainer.readers.formats.abf_protocol import BLOCK, WAVEFORM_FILE, Epoch, Output, Uncertain
from trainer.readers.names import printable

HOLDING_SHARE = 64  # a sweep begins and ends with a 64th of its samples at the holding level
STEP, RAMP, PULSES, TRIANGLES, COSINES, BIPHASIC = 1, 2, 3, 4, 5, 7  # nEpochType
OTHER_HOLDING, FIRST_OF_EPOCHS = 8, 11  # nULParamToVary; from 11, a row of the table at a time
_LISTED_ROWS = ("digital", "level", "duration", "period", "width")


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
        rise = (within < width) * np.where(
            (epoch.shape == BIPHASIC) & (within >= width // 2), -1, 1
        )
    needed = width if epoch.shape in (PULSES, BIPHASIC) else period  # no pulse is cut short
    return before + (epoch.level - before) * rise * (k - within + needed <= len(k))


def _epochs(output: Output, sweep: int) -> list[Epoch]:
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
            entry = (
                sweep % len(values) if listed.repeats and values else min(sweep, len(values) - 1)
            )
            try:
                value: Any = (float if row == 1 else int)(values[entry])
                epochs[place] = replace(epochs[place], **{_LISTED_ROWS[row]: value})
            except (ValueError, IndexError) as error:
                raise Uncertain(f"its user list {printable(listed.text)!r} is unclear") from error
    return list(epochs.values())


def _from_table(output: Output, sweeps: int, samples: int) -> list[Array]:
    waveforms, holding = [], output.holding
    for sweep in range(sweeps):
        rests = output.alternates and sweep % 2 != output.number
        parts, level = [np.full(max(samples // HOLDING_SHARE, 1), holding)], holding
        epochs = [epoch for epoch in _epochs(output, sweep) if epoch.duration > 0 and not rests]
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


def _waveform_file(abf: Any, output: Output) -> Array:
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


def command(abf: Any, output: Output) -> list[Array]:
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
        waveforms = _from_table(
            output if output.source else replace(output, epochs={}), sweeps, samples
        )
    # A run may be stopped early, but only an editor takes sweeps out of its middle.
    edited = abf.abfVersion["major"] > 1 and abf._headerV2.uModifierNameIndex
    moved = sweeps > header.lEpisodesPerRun or (edited and sweeps < header.lEpisodesPerRun)
    if moved and any(np.any(own != waveforms[0]) for own in waveforms):
        raise Uncertain("sweeps were added or removed after it was recorded")
    return waveforms
