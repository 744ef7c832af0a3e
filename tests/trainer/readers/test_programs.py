"""Known programs' text and MATLAB exports, laid out as those programs write them."""

import gzip
import json

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import DT, T, X, assert_is_the_wave, lines, read, said, save
from trainer.readers.text.programs import recognise

V, W = X.T
NAMES = ["V", "w"]
ROWS = lines("{t:.2f}\t{v}\t{w}")
END = "***End_of_Header***"


def segment(rows, names="X_Value\tV\tw", steps="0.01\t0.01", units="mV\tnA"):
    return [
        "\t",
        "Channels\t2",
        "Date\t2021/03/08\t2021/03/08",
        f"Y_Unit_Label\t{units}",
        f"Delta_X\t{steps}",
        END,
        f"{names}\tComment",
        *rows,
    ]


def curve(name, rows):
    return [f"{name}\tTABLE", "\tPt\tT\tV\tw\tIERange\tOver", "\t#\ts\tmV\tnA\t#\tbits", *rows]


LABVIEW = ["LabVIEW Measurement\t", "Writer_Version\t2", END]
BIOPAC = ["a.acq", "Recording on: 2025-02-21 11:05:38.634", "10 msec/sample", "2 channels"]
BIOPAC += ["V", "mV", "w", "nA"]
GAMRY = ["EXPLAIN", "TAG\tCV", "AREA\tQUANT\t1.00000E+000\tElectrode &Area (cm^2)"]
CURVE = [f"{row}\t{5 + k // 90}\t...i..." for k, row in enumerate(lines("\t{k}\t{t}\t{v}\t{w}"))]
RESTING = ["OCVCURVE\tTABLE\t9", "\tPt\tT\tVf", "\t#\ts\tV", *lines("\t{k}\t{t}\t{v}")[:9]]
SPOTS = [
    "LABEL,ID,TRACK_ID,QUALITY,POSITION_T,FRAME,V,w",
    "Label,Spot ID,Track ID,Quality,T,Frame,Mean,Max",
    "Label,Spot ID,Track ID,Quality,T,Frame,Mean,Max",
    ",,,(quality),(sec),,(mV),(nA)",
]
SHUFFLED = np.random.default_rng(0).permutation(
    [
        row
        for track in ("4", "2", "")
        for row in lines(f"ID{{k}},{{k}},{track},{{w}},{{t}},{{k}},{{v}},{{w}}")
    ]
)
# The lines, and the number of trials.
EXPORTS = {
    "Axon": (
        [
            *["ATF\t1.0", "2\t5   ", '"YTop=1,2"', '"Signals="\t"V"\t"w"\t"V"\t"w"'],
            '"Time (s)"' + "".join(f'\t"Trace #{k} (mV)"\t"Trace #{k} (nA)"' for k in (1, 2)),
            *lines("{t}\t{v}\t{w}\t{v}\t{w}"),
        ],
        2,
    ),
    "Axon with one sweep's signals": (
        [
            *["ATF\t1.0", "1\t5", '"Signals="\t"V"\t"w"'],
            '"Time (s)"' + '\t"Out (mV)"\t"Out (nA)"' * 2,
            *lines("{t}\t{v}\t{w}\t{v}\t{w}"),
        ],
        2,
    ),
    "Biopac from a spreadsheet": (
        ["10 msec/sample,100 Hz", *BIOPAC[3:], "CH1,CH2", "400,400", *lines("{v},{w}")],
        1,
    ),
    "Biopac with commas and coarse times": (
        [*BIOPAC, "sec,CH2,CH40,", ",400 samples,400 samples,", *lines("{t:.1f},{v},{w},")],
        1,
    ),
    "Biopac without time": ([*BIOPAC, "CH1\tCH2\t", "400\t400\t", *lines("{v}\t{w}\t")], 1),
    "Gamry's cycles after a rest": (
        [*GAMRY, *RESTING, *curve("CURVE1", CURVE[:150]), *curve("CURVE2", CURVE[150:])],
        1,
    ),
    "Gamry's curve after a long rest": (
        [
            *GAMRY,
            "OCVCURVE\tTABLE\t1350",
            *RESTING[1:3],
            *RESTING[3:] * 150,
            *curve("CURVE", CURVE),
        ],
        1,
    ),
    "Gamry's rest alone": ([*GAMRY, *curve("OCVCURVE", CURVE), "EOC\tQUANT\t0.28\tRest (V)"], 1),
    "Inscopix with the time last": (
        ["V (mV), w (nA), ", "accepted, rejected, Time(s)/Cell Status", *lines("{v}, {w}, {t}")],
        1,
    ),
    "Gamry's front panel": (
        [
            "VFP600",
            "FREQ\tQUANT\t1.0E+2\tHz",
            "VFPCURVE\tTABLE",
            "\tV\tw",
            "\tmV\tnA",
            *lines("\t{v}\t{w}"),
        ],
        1,
    ),
    "LabVIEW's segments that join": ([*LABVIEW, *segment(ROWS[:100]), *segment(ROWS[100:])], 1),
    "LabVIEW with a header for each sample": (
        [*LABVIEW, *(line for row in ROWS for line in segment([row]))],
        1,
    ),
    "LabVIEW's segments without time": ([*LABVIEW, *segment(lines("\t{v}\t{w}")) * 2], 2),
    "LabVIEW with decimal commas": (
        [row.replace(".", ",") for row in [*LABVIEW, *segment(lines("\t{v}\t{w}"))]],
        1,
    ),
    "LabVIEW with comments": ([*LABVIEW, *segment([f"{row}\tOK" for row in ROWS])], 1),
    "LabVIEW with a time for each": (
        LABVIEW
        + segment(
            lines("{t}\t{v}\t{t}\t{w}"), "X_Value\tV\tX_Value\tw", "0.01\t\t0.01", "mV\t\tnA"
        ),
        1,
    ),
    "LabVIEW with a slower channel": (
        LABVIEW + segment(lines("{t}\t{v}\t{w}\t{v}"), "X_Value\tV\tw\tslow", "0.01\t0.01\t1"),
        1,
    ),
    "TrackMate in no order": ([*SPOTS, *SHUFFLED], 2),
    "TrackMate respelled": ([SPOTS[0].replace("_", "."), *SPOTS[2:], *SHUFFLED], 2),
    "TrackMate without its keys": (
        [SPOTS[1].replace("Mean,Max", "V,w"), *SPOTS[2:], *SHUFFLED],
        2,
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_reads_alike(name, tmp_path):
    rows, trials = EXPORTS[name]
    recording = read(save(tmp_path / "a.txt", rows, end="\r\n"))
    assert_is_the_wave(recording, NAMES, trials)
    assert (recording.units, recording.time_unit) == (["mV", "nA"], "s")
    assert "Text" not in said(recording)


@given(st.sampled_from(sorted(EXPORTS)), st.integers(0, 14), st.integers(0, 30), st.integers(0, 4))
def test_a_spoilt_header_is_read_or_refused(tmp_path_factory, name, line, cut, kept):
    rows = EXPORTS[name][0]
    rows = [*rows[:line], rows[line][:cut], *rows[line + 1 :][: 10 * kept]]
    try:
        recording = read(save(tmp_path_factory.getbasetemp() / "spoilt.txt", rows))
    except PhasesyncError as refusal:
        message = str(refusal)
    else:
        message = ""
        assert all(np.isfinite(x).all() for x in recording.trajectories)
    assert "damaged" not in message


@pytest.mark.parametrize(
    ("name", "unit"), [("milliSec", "ms"), ("TimesH", "h"), ("TIMEMIN", "min"), ("times", "")]
)
def test_the_times_unit_may_be_joined_to_its_name(name, unit, tmp_path):
    recording = read(save(tmp_path / "a.csv", [f"{name},V,w", *lines("{k},{v},{w}")]))
    assert (recording.dt, recording.time_unit) == (1, unit)


@pytest.mark.parametrize(
    "head",
    [
        ["ATF\t1.0", "Signals=\tV", *["a=b=c=d"] * 200, ""],
        ["LabVIEW Measurement", "Y_Unit_Label\tV", "Delta_X\t1"] * 300,
        ["EXPLAIN", "FREQ\tQUANT\t1"] * 450,
    ],
)
def test_a_header_that_never_ends_is_no_programs(head):
    """A pattern that backtracks over lines takes minutes on such heads."""
    assert recognise([line.split("\t") for line in head]) is None


def test_a_monitors_short_file_after_a_spreadsheet(tmp_path):
    counts = np.random.default_rng(0).poisson(3, (30, 32))
    rows = [
        f"{k}\t1-Jul-17\t3:{k:02}:00\t1\t0\t0\t0\t0\t0\t{k // 9 % 2}\t" + "\t".join(map(str, own))
        for k, own in enumerate(counts)
    ]
    recording = read(save(tmp_path / "a.txt", rows))
    assert recording.dt == 60
    np.testing.assert_array_equal(recording.trajectories, [counts])


def test_leds_take_turns_whatever_the_other_flags_do(tmp_path):
    rows = [f"{k / 40},{17 + k % 2 + 256 * (k // 7 % 2)},{W[k] + 9 * (k % 2)}" for k in range(400)]
    with pytest.raises(PhasesyncError, match="2 values of Flags"):
        read(save(tmp_path / "a.csv", ["Timestamp,Flags,Region0G", *rows]))


@pytest.mark.filterwarnings("error")
def test_packets_stamped_to_the_millisecond_are_not_resampled(tmp_path):
    rng, x = np.random.default_rng(0), np.tile(X, (6, 1))
    arrivals = 12 / 256 * np.arange(200) + rng.uniform(0, 0.03, 200)
    times = (arrivals[:, None] + np.cumsum(rng.random((200, 12)) < 0.25, axis=1) / 1e3).ravel()
    recording = read(
        save(tmp_path / "a.csv", ["t,V,w,b", *lines("{t:.3f},{v},{w},-inf", times, x)])
    )
    assert recording.dt == pytest.approx(1 / 256, rel=2e-3)
    np.testing.assert_array_equal(recording.trajectories, [x])


def test_a_bids_rate_holds_over_stamps_and_a_header_is_no_sample(tmp_path):
    rows = ["timestamp\tV\tw", *lines("{t}\t{v}\t{w}", 7000 + 10 * np.arange(400))]
    stated = {"SamplingFrequency": "100", "Columns": ["timestamp", *NAMES], "V": "a probe"}
    (tmp_path / "a_physio.json").write_text(json.dumps(stated))
    recording = read(save(tmp_path / "a_physio.tsv", rows))
    assert_is_the_wave(recording, NAMES)
    assert not recording.warnings


def test_an_axon_signal_is_a_stimulus_in_every_sweep(tmp_path):
    recording = read(save(tmp_path / "a.atf", EXPORTS["Axon"][0]), stimulus="w")
    np.testing.assert_array_equal(recording.stimuli, [X[:, 1:]] * 2)


def test_labview_steps_that_differ(tmp_path):
    rows = lines("\t{v}\t{w}")
    path = save(tmp_path / "a.lvm", [*LABVIEW, *segment(rows, steps="0.01\t0.02")])
    with pytest.raises(PhasesyncError, match=r"not sampled together.*0\.01, 0\.02"):
        read(path)
    save(path, [*LABVIEW, *segment(rows), *segment(rows, steps="0.02\t0.02")])
    assert [read(path, trials=k).dt for k in (1, 2)] == [0.01, 0.02]


def test_a_track_ends_where_it_branches(tmp_path):
    rows = lines("ID{k},{k},0,1,{t},{k},{v},{w}")
    recording = read(save(tmp_path / "a.csv", [*SPOTS, *rows, *rows[300:]]))
    np.testing.assert_array_equal(recording.trajectories, [X[:300]])
    assert "200 spots" in said(recording)


def test_a_bids_sidecar_is_inherited_and_a_rising_column_is_no_time(tmp_path):
    path = tmp_path / "sub-1" / "func" / "sub-1_task-a_physio.tsv.gz"
    path.parent.mkdir(parents=True)
    path.write_bytes(gzip.compress("\n".join(lines("{t}\t{v}", T**1.1)).encode()))
    stated = {"SamplingFrequency": 7, "Columns": ["drift", "V"], "V": {"Units": "mV"}}
    (tmp_path / "task-a_physio.json").write_text(json.dumps(stated))
    (tmp_path / "task-bb_physio.json").write_text(json.dumps({"Columns": ["other"]}))
    own = path.with_name("sub-1_task-a_physio.json")
    own.write_text(json.dumps({"SamplingFrequency": 100}))
    recording = read(path)
    assert (recording.dt, recording.channels, recording.units) == (DT, ["drift", "V"], ["", "mV"])
    for text, reason in (("{", "no JSON"), ('{"Columns": ["V"]}', "sidecar names 1")):
        own.write_text(text)
        with pytest.raises(PhasesyncError, match=reason):
            read(path)


def test_labchart_blocks_in_counts_with_an_empty_channel(tmp_path):
    counts = np.round(np.concatenate([V * 100 - 7, W * 1e4] * 2)).astype(np.int16)
    starts = np.array([[1, 801], [-1, -1], [401, 1201]])
    file = {
        "data": counts,
        "datastart": starts,
        "dataend": np.where(starts > 0, starts + 399, -1),
        "samplerate": 100 * (starts > 0),
        "titles": ["V", "off", "w"],
        "unittext": ["nA", "mV"],
        "unittextmap": [[2, 2], [-1, -1], [1, 1]],
        "scaleoffset": [[7, 7], [0, 0], [0, 0]],
        "scaleunits": [[0.01, 0.01], [0, 0], [1e-4, 1e-4]],
    }
    scipy.io.savemat(tmp_path / "a.mat", file)
    recording = read(tmp_path / "a.mat")
    assert (recording.channels, recording.units, recording.dt) == (NAMES, ["mV", "nA"], DT)
    np.testing.assert_allclose(recording.trajectories, [X, X], atol=0.006)


def test_spike2_channels_differ_in_start_length_and_rate(tmp_path):
    def channel(title, values, interval=DT, start=0.0):
        stated = {"title": title, "interval": interval, "start": start, "values": values}
        return stated | {"scale": 1e-4, "offset": 1.0, "units": "mV"}

    file = {
        "a_Ch1": channel("V", V),
        "a_Ch2": channel("w", np.round(1e4 * (W[:-1] - 1)).astype(np.int16), start=0.002),
        "a_Ch3": channel("slow", W[100::2], 2 * DT, start=1.0),
        "a_Ch31": {"title": "Keyboard", "times": [0.5, 1.5], "codes": np.ones((2, 4))},
    }
    scipy.io.savemat(tmp_path / "a.mat", file)
    recording = read(tmp_path / "a.mat")
    np.testing.assert_allclose(recording.trajectories, [X[:-1]], atol=1e-4)
    assert all(name in said(recording) for name in ("slow", "Keyboard"))
    [both] = read(tmp_path / "a.mat", columns="V,slow").trajectories
    np.testing.assert_allclose(both[2:-1], X[-len(both) :][2:-1], atol=0.01)


HEART = ["ECG", "Respiration"]
MINUTES = 1 / 60
# file: the channels, the step, the samples in each trial, and the period
SHARED = {
    "atf-two-cells.atf": (["Vm1", "Vm2"], 0.001, [1200] * 3, 0.05),
    "atf-voltage-and-current.atf": (["Vm1", "Icmd"], 0.001, [1200] * 3, 0.05),
    "biopac-no-time.txt": (HEART, 0.01, [4000], 0.8),
    "biopac-minutes.txt": (HEART, 0.01 * MINUTES, [4000], 0.8 * MINUTES),
    "biopac-export.mat": (HEART, 0.01, [4000], 0.8),
    "labchart-export.mat": (["ECG", "Pressure"], 0.01, [4000], 0.8),
    "spike2-export.mat": (["ECG", "Resp"], 0.01, [4000], 0.8),
    "sub-01_task-rest_physio.tsv.gz": (["cardiac", "respiratory"], 0.02, [5000], None),
    "tracked-cells.csv": (["MEAN_INTENSITY"], 1, [150] * 5, 24),
    "inscopix-traces.csv": (["C00", "C01", "C02"], 0.05, [2000], None),
    "gamry-potential.dta": (["Vf", "Vm"], 0.1, [1500], 5),
    "gamry-potential-short.dta": (["Vf", "Vm"], 0.1, [10], None),
    "time-with-zone-name.csv": (["acc"], 1800, [1200], 86_400),
    "hours-named-timesh.csv": (["a", "b"], 1, [168], 24),
    "labview-no-x-column.lvm": (["Force", "Shake"], 0.002, [1500], 0.1),
    "labview-x-for-each-short.lvm": (["Force", "Shake"], 0.002, [4], None),
    "workspace-with-an-object.mat": (["x"], 0.01, [2000], 0.5),
    "monitor-two-peaks-a-day.txt": ([f"column{k}" for k in range(11, 17)], 120, [1722], None),
}


def period_of(x, near):
    lags = np.arange(round(0.7 * near), round(1.4 * near))
    return lags[np.argmin([np.var(x[lag:] - x[:-lag]) for lag in lags])]


@pytest.mark.parametrize("name", SHARED)
def test_the_shared_exports(shared, name):
    channels, dt, lengths, period = SHARED[name]
    recording = read(shared / "exports" / name)
    assert (recording.channels, recording.dt) == (channels, pytest.approx(dt))
    assert [len(x) for x in recording.trajectories] == lengths
    if period:
        found = period_of(recording.trajectories[0][:, 0], period / dt)
        assert found == pytest.approx(period / dt, abs=1)


@pytest.mark.parametrize(("name", "samples"), [("with-blinks", 1280), ("short-and-wide", 26)])
def test_a_headbands_events_are_no_samples(shared, name, samples):
    recording = read(shared / "exports" / f"muse-{name}.csv", columns="RAW_TP9")
    assert [len(x) for x in recording.trajectories] == [samples]


def test_where_numbers_name_the_columns_a_number_is_a_name(shared):
    path = shared / "exports" / "wells-named-by-number.csv"
    wells = np.loadtxt(path, delimiter=",", skiprows=1)[:, 2:]
    np.testing.assert_array_equal(read(path, columns=7).trajectories, [wells[:, 6:7]])
    with pytest.raises(PhasesyncError, match=r"no column '9'.*a name from: Time, Frame, 1, 2"):
        read(path, columns=9)


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("photometry-interleaved.csv", {}, "rows alternate.*LedState"),
        ("photometry-interleaved.csv", {"columns": "Region0G"}, "rows alternate.*LedState"),
        ("monitor-many-rows-a-reading.txt", {}, "times are repeated"),
        ("pose-pandas-table.h5", {"rate": 100}, "pandas' table format"),
    ],
)
def test_the_shared_refusals(shared, name, options, reason):
    with pytest.raises(PhasesyncError, match=reason):
        read(shared / "exports" / name, **options)
