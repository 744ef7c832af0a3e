"""Text as oscilloscopes, LabChart and OpenBCI boards lay it out."""

import numpy as np
import pytest

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import T, X, assert_is_the_wave, lines, read, said, save

CHART = ["Interval=\t10 ms", "TimeFormat=\tStartOfBlock", "ChannelTitle=\tV\tw", "UnitName=\tmV\t*"]
BOARD = ["%OpenBCI Raw EEG Data", "%Number of channels = 2", "%Sample Rate = 100.0 Hz"]
MARGIN = ["Record Length,4e2", "Sample Interval,1e-2", "Source,CH1", "Probe Atten,10"]
UNNAMED = ["column2", "column3"]


def with_extras(usual, longer):
    both = zip(lines(usual, T + 1.7e9), lines(longer, T + 1.7e9), strict=True)
    return [own[k % 10 == 7] for k, own in enumerate(both)]


LAYOUTS = {
    "start and increment": (
        ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-2,1e-2", *lines("{k},{v},{w},")],
        ["CH1", "CH2"],
    ),
    "numbered inputs": (["x-axis,1,2", "second,Volt,Volt", *lines()], ["1", "2"]),
    "sources over units": (
        [
            "Record Length,Analog:400",
            "Vertical Scale,CH1:0.5,CH2:1",
            "Source,CH1,CH2",
            "Second,Volt,Volt",
            *lines(),
        ],
        ["CH1", "CH2"],
    ),
    "settings for each channel": (
        ["Model,X,", "Channel,A,B", "Probe,10,1", "Invert,NO,NO", "Time,Voltage,Voltage", *lines()],
        ["A", "B"],
    ),
    "settings over distinct names": (
        ["Sample Interval,0.01,0.01", "Label,,", "Probe,10,1", "TIME,CH1,CH2", *lines()],
        ["CH1", "CH2"],
    ),
    "settings beside the samples": (
        [f"{(MARGIN + [','] * 400)[k]},,{row}," for k, row in enumerate(lines())],
        ["column5", "column6"],
    ),
    "a count of the samples under the names": (
        ["sec,CH1,CH2", ",400,400", *lines()],
        ["CH1", "CH2"],
    ),
    "chart with a date": ([*CHART, *lines("{t}\t1/1/2020\t{v}\t{w}")], ["V", "w"]),
    "a stated rate": (["# Sampling Rate (kHz):= 0.1", "V,w", *lines("{v},{w}")], ["V", "w"]),
    "chart": ([*CHART, *lines("{v}\t{w}")], ["V", "w"]),
    "chart with comments": (
        [
            *CHART,
            *(row + "\t#* drug 2" * (k == 90) for k, row in enumerate(lines("{t}\t{v}\t{w}"))),
        ],
        ["V", "w"],
    ),
    "chart with decimal commas": (
        ["Interval=\t0,01 s", *CHART[1:], *(row.replace(".", ",") for row in lines("{v}\t{w}"))],
        ["V", "w"],
    ),
    "board": ([*BOARD, *with_extras("{k}, {v}, {w}", "{k}, {v}, {w}, 0.1, {w}")], UNNAMED),
    "board with time last": (
        [*BOARD, *with_extras("{k}, {v}, {w}, {t}", "{k}, {v}, {w}, 0.1, {w}, {t}")],
        UNNAMED,
    ),
    "board that fills with zeros": (
        [*BOARD, *with_extras("{k}, {v}, {w}, 0.000", "{k}, {v}, {w}, {w}")],
        UNNAMED,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_reads_alike(name, tmp_path):
    rows, channels = LAYOUTS[name]
    assert_is_the_wave(read(save(tmp_path / "a.txt", rows)), channels)


@pytest.mark.parametrize("row", ["{v}\t{w}", "{t}\t{v}\t{w}"])
def test_a_charts_blocks_are_trials(row, tmp_path):
    recording = read(save(tmp_path / "a.txt", [*CHART, *lines(row)] * 2))
    assert_is_the_wave(recording, ["V", "w"], trials=2)
    assert recording.units == ["mV", ""]
    assert "Text" not in said(recording)


def test_a_charts_block_has_its_own_rate_and_the_same_channels(tmp_path):
    first, rows = [*CHART, *lines("{v}\t{w}")], lines("{v}\t{w}")
    path = save(tmp_path / "a.txt", [*first, "Interval=\t0.02 s", *CHART[1:], *rows])
    assert read(path, trials=2).dt == 0.02
    with pytest.raises(PhasesyncError, match="line 405 it has other channels: w, V"):
        read(save(path, [*first, "ChannelTitle=\tw\tV", *rows]))


@pytest.mark.parametrize("marker", [-9999, -999.9, 99999])
def test_a_row_of_nines_far_from_the_signal_is_missing(marker, tmp_path):
    x = X.copy()
    x[70, 1] = marker
    recording = read(save(tmp_path / "a.csv", ["t,V,w", *lines(x=x)]))
    np.testing.assert_allclose(recording.trajectories[0], X, atol=0.01)
    assert f"In w, {marker} was read as a missing" in said(recording)


def test_pulses_and_a_signal_that_reaches_999_are_kept(tmp_path):
    for values in (1.0 * (np.arange(400) % 10 == 0), np.round(999 * np.abs(np.sin(np.pi * T)))):
        path = save(tmp_path / "a.csv", map(str, values))
        np.testing.assert_array_equal(read(path, dt=1).trajectories[0][:, 0], values)


def test_channels_are_renamed(tmp_path):
    first = save(tmp_path / "a.csv", ["t,IN 0,w", *lines()])
    second = save(tmp_path / "b.csv", ["t,w,V", *lines("{t},{w},{v}")])
    assert_is_the_wave(read([first, second], rename="in 0=V", columns="V,w"), ["V", "w"], trials=2)
    assert read(second, rename={"V": "w", "w": "V"}).channels == ["V", "w"]
    with pytest.raises(PhasesyncError, match=r"no channel 'IN 1' to rename.*IN 0, w"):
        read(first, rename="IN 1=V")
