"""A table as people save it reads like a clean one, or is refused with the reason."""

import datetime
import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import DT, T, X, assert_is_the_wave, lines, read, said, save

CLEAN = ["t,V,w", *lines()]
NAMES = ["V", "w"]


def swapped(rows, *pairs):
    for old, new in pairs:
        rows = [row.replace(old, new) for row in rows]
    return rows


FORMS = {
    "clean": CLEAN,
    "tabs": swapped(CLEAN, (",", "\t")),
    "bars": swapped(CLEAN, (",", " | ")),
    "spaces after commas": swapped(CLEAN, (",", ", ")),
    "aligned": ["   t    V   w", *lines("{t:8.2f} {v:12.4f} {w:9.4f}")],
    "tabs and spaces": ["t V w", *lines("{t:.2f}\t{v} {w}")],
    "decimal commas": swapped(CLEAN, (",", ";"), (".", ",")),
    "decimal commas and tabs": swapped(CLEAN, (",", "\t"), (".", ",")),
    "decimal commas and spaces": swapped(CLEAN, (",", " "), (".", ",")),
    "quoted decimal commas": ["t,V,w", *swapped(lines('"{t:.2f}","{v}","{w}"'), (".", ","))],
    "all quoted": ['"t","V","w"', *lines('"{t:.2f}","{v}","{w}"')],
    "delimiter stated": ["sep=;", *swapped(CLEAN, (",", ";"))],
    "trailing delimiter": [row + "," for row in CLEAN],
    "trailing delimiter under the header": ["t,V,w", *lines("{t:.2f},{v},{w},")],
    "title": ["Cell 3, 12 May 2024", "", *CLEAN],
    "padded title": ["Cell 3,,", ",,", *CLEAN],
    "settings above": ["Rate,100,Hz", "Gain,2,x", "Subject,Anna,F", *CLEAN],
    "comments": ["# made by rig 2", "# 1 2 3", *CLEAN[:50], "# note, 3", *CLEAN[50:], "# end"],
    "header in a comment": ["# flow", "# t V w", *lines("{t:.2f} {v} {w}")],
    "comment under the header": ["t,V,w", "# a,b,c", *lines()],
    "rule under the header": ["t V w", "--- --- ---", *lines("{t:.2f} {v} {w}")],
    "units row": ["t,V,w", "s,mV,-", *lines()],
    "units and types": ["t,V,w", "s,mV,nA", "float,float,float", *lines()],
    "a name for no column": ["Channels,2,,", "X_Value,V,w,Comment", *lines()],
    "names in brackets": ['"report"', '("t" "V" "w")', *lines("{t:.2f} {v} {w}")],
    "units in names": ["t (s),V [mV],w", *lines()],
    "units in spaced names": ["t (s) V (mV) w", *lines("{t:.2f} {v} {w}")],
    "line break in a name": ['"t', '(s)","V', '(mV)",w', *lines()],
    "upper header": ["Clock,Cell,", *CLEAN],
    "empty rows": ["", *CLEAN[:1], "", *CLEAN[1:99], "", ",,", *CLEAN[99:], ",,", "", ""],
    "double spaced": [part for row in CLEAN for part in (row, "")],
    "footer": [*CLEAN, "", "Mean,-20.0,0.0", "End of export"],
    "index": [",t,V,w", *lines("{k},{t:.2f},{v},{w}")],
    "index from R": ['"t" "V" "w"', *lines('"{k}" {t:.2f} {v} {w}')],
    "index called #": ["#,t,V,w", *lines("{k},{t:.2f},{v},{w}")],
    "empty column": ["t,,V,w", *lines("{t:.2f},,{v},{w}")],
    "text column": ["t,V,state,w", *lines("{t:.2f},{v},at rest 1,{w}")],
    "constant column": ["t,V,gain,w", *lines("{t:.2f},{v},5,{w}")],
    "time last": ["V,w,Time", *lines("{v},{w},{t:.2f}")],
    "time by another name": ["Aika,V,w", *lines()],
    "newest first": ["t,V,w", *lines()[::-1]],
    "exponents": ["t,V,w", *lines("{t:.6E},{v:+.6E},{w:.6e}")],
    "Fortran": ["t V w", *swapped(lines("{t:.6E} {v:.6E} {w:.6E}"), ("E", "D"))],
    "vectors": ["# t V w", *lines("{t:.2f}\t({v} {w})")],
    "ledger minus": ["t,V,w", *(re.sub(r"-([\d.]+)", r"(\1)", row) for row in lines())],
    "trailing minus": ["t,V,w", *(re.sub(r"-([\d.]+)", r"\1-", row) for row in lines())],
    "full-width digits": ["t,V,w", *swapped(lines(), ("0", "０"), (".", "．"))],
    "typeset minus": swapped(CLEAN, ("-", "−")),
    "seconds since 1970": ["timestamp,V,w", *lines(t=T + 1.7e9)],
    "one row a channel": [
        ",".join(row) for row in zip(*(r.split(",") for r in CLEAN), strict=True)
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(form, tmp_path):
    assert_is_the_wave(read(save(tmp_path / "a.txt", FORMS[form])), NAMES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(encoding, end, tmp_path):
    path = save(tmp_path / "a.csv", ["t,Spannung (µV),Höhe", *lines()], encoding, end)
    recording = read(path)
    assert_is_the_wave(recording, ["Spannung", "Höhe"])
    assert recording.units == ["µV", ""]
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_is_the_wave(read(path), ["Spannung", "Höhe"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("unit", ["µV", "°C"])
def test_a_lone_sign_in_a_file_that_is_padded_with_zeros(encoding, unit, tmp_path):
    path = save(tmp_path / "a.csv", [f"t,V ({unit}),w", *lines(), "\0" * 3001], encoding)
    assert read(path).units == [unit, ""]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%a, %d %B %Y %H:%M:%S.%f CET",
        "%Y%m%dT%H:%M:%S.%f+0100 [Europe/Paris]",
        "%H:%M:%S.%f",
        "%M:%S.%f",
        "%d.%m.%Y;%H:%M:%S.%f",
    ],
)
def test_clock_times_run_on_past_midnight(spelling, tmp_path):
    start = datetime.datetime(2024, 3, 4, 23, 59, 58)
    stamps = [(start + datetime.timedelta(seconds=t)).strftime(spelling) for t in T]
    header = "date;time;V;w" if ";" in spelling else "when;V;w"
    recording = read(save(tmp_path / "a.csv", [header, *lines("{t};{v};{w}", stamps)]))
    assert_is_the_wave(recording, NAMES)
    assert recording.time_unit == "s"


@pytest.mark.parametrize(
    "rows",
    [
        lines("{v},{w}"),
        lines("{k},{v},{w}"),
        lines("{t},{v},{w}", np.arange(400) % 16),
        ["0,1", *lines("{v},{w}")],
        [",0,1", *lines("{k},{v},{w}")],
        ["Sample,V,w", *lines("{t},{v},{w}", np.arange(400) % 256)],
    ],
)
def test_without_time_it_asks_for_the_step(rows, tmp_path):
    path = save(tmp_path / "a.csv", rows)
    with pytest.raises(PhasesyncError, match=r"--dt.*--rate"):
        read(path)
    assert_is_the_wave(read(path, rate=100))


@pytest.mark.parametrize("header", [[], ["membrane potential"], ["# rig 2", "V", "mV"]])
@pytest.mark.parametrize("mark", ".,")
def test_one_column(header, mark, tmp_path):
    path = save(tmp_path / "a.csv", header + swapped(lines("{v:.4f}"), (".", mark)))
    np.testing.assert_array_equal(read(path, dt=1).trajectories[0], X[:, :1])


def test_two_columns_of_whole_numbers_are_not_one_with_a_decimal_comma(tmp_path):
    counts = (X * [1, 100] + 500).astype(int)
    path = save(tmp_path / "a.csv", lines("{v},{w}", x=counts))
    np.testing.assert_array_equal(read(path, dt=1).trajectories[0], counts)


def test_a_comma_that_may_mark_thousands_is_asked_about(tmp_path):
    counts = (X * [10, 100] + 5000).astype(int)
    path = save(tmp_path / "a.tsv", ["V\tw", *lines("{v:,}\t{w:,}", x=counts)])
    with pytest.raises(PhasesyncError, match="--decimal"):
        read(path, dt=1)
    assert read(path, dt=1, decimal="point").trajectories[0] == pytest.approx(counts)
    assert read(path, dt=1, decimal="comma").trajectories[0] == pytest.approx(counts / 1000)


def test_a_point_that_may_mark_thousands_is_asked_about(tmp_path):
    counts = (X * [10, 100] + 1000).astype(int)
    path = save(tmp_path / "a.csv", ["V;w", *swapped(lines("{v:,};{w:,}", x=counts), (",", "."))])
    with pytest.raises(PhasesyncError, match="--decimal"):
        read(path, dt=1)
    assert read(path, dt=1, decimal="comma").trajectories[0] == pytest.approx(counts)


def test_a_spoilt_first_row_is_not_the_header(tmp_path):
    recording = read(save(tmp_path / "a.csv", [CLEAN[0], f"about {CLEAN[1]}", *CLEAN[2:]]))
    assert recording.channels == NAMES
    assert "'about 0.00' on line 2" in said(recording)


def test_units_are_shown_and_time_keeps_its_own(tmp_path):
    rows = ["Time,V,w", "[ms],[mV],[nA]", *lines(t=T * 1000)]
    recording = read(save(tmp_path / "a.csv", rows))
    assert (recording.dt, recording.time_unit, recording.units) == (10, "ms", ["mV", "nA"])


def test_upper_headers_tell_equal_names_apart(tmp_path):
    path = save(tmp_path / "a.csv", ["side,left,right", "axis,x,x", *lines("{k},{v},{w}")])
    assert_is_the_wave(read(path, dt=DT), ["left_x", "right_x"])
    assert read(path, dt=DT, columns="RIGHT").channels == ["right_x"]


def test_columns_go_by_name_in_any_case_or_by_place(tmp_path):
    path = save(tmp_path / "a.csv", FORMS["index"])
    for choice in ("W,v", "4,3", ["w", 3]):
        np.testing.assert_array_equal(read(path, columns=choice).trajectories[0], X[:, ::-1])
    with pytest.raises(PhasesyncError, match=r"no column 'n'.* 3 V, 4 w"):
        read(path, columns="n")
    with pytest.raises(PhasesyncError, match="is the time"):
        read(path, columns="2")


def test_a_stimulus_is_no_channel(tmp_path):
    recording = read(save(tmp_path / "a.csv", CLEAN), stimulus="W")
    assert (recording.channels, recording.inputs) == (["V"], ["w"])
    np.testing.assert_array_equal(recording.stimuli[0], X[:, 1:])


def test_dt_overrides_the_time_column(tmp_path):
    recording = read(save(tmp_path / "a.csv", CLEAN), dt=2)
    assert (recording.dt, recording.channels) == (2, NAMES)


def test_rows_that_alternate_are_refused_and_a_bit_that_toggles_is_not(tmp_path):
    for leds in (2, 3):
        turn = np.arange(400) % leds
        x = np.column_stack([X[:, 1] + turn, 2**turn])
        with pytest.raises(PhasesyncError, match=f"among {leds} values of LED"):
            read(save(tmp_path / "a.csv", ["t,F,LED", *lines(x=x)]))
        x[:, 0] = X[:, 1]
        assert read(save(tmp_path / "a.csv", ["t,F,LED", *lines(x=x)])).channels == ["F", "LED"]


def test_a_sawtooth_is_not_taken_for_time(tmp_path):
    rising = np.column_stack([1 - np.exp(-5 * (T % 0.5)), T % 0.37])
    path = save(tmp_path / "a.csv", lines("{v},{w}", x=rising))
    assert read(path, dt=DT).trajectories[0] == pytest.approx(rising)


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "#N/A", "null", "inf", "ERR", "9.9e37"])
def test_a_cell_without_a_number_is_bridged(cell, tmp_path):
    rows = [*CLEAN[:3], f"0.02,{cell},{X[2, 1]}", *CLEAN[4:]]
    recording = read(save(tmp_path / "a.csv", rows))
    assert recording.trajectories[0][2] == pytest.approx([(X[1, 0] + X[3, 0]) / 2, X[2, 1]])
    assert "Bridged 1 missing" in said(recording)
    assert ("'ERR' on line 4" in said(recording)) == (cell == "ERR")


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ([], "empty"),
        (["t,V,w"], "no rows of numbers"),
        ([*CLEAN[:9], "0.08,1,2,3", *CLEAN[10:]], "Line 10 has 4 cells"),
        (["t,V", *lines("{t:.3f},{v}\n{t:.3f}1,{v}\n{t:.3f}2,<{w}")], "Text stands.*line 4"),
        (["t,V", *lines("{t:.2f},3")], "Nothing in it varies"),
        (["time,V", *lines("0,{v}")], "does not advance.*--dt"),
        (["t,name,x", *lines("{t:.2f},a,{v}\n{t:.2f},b,{w}")], "take turns"),
        ([",".join(map(str, row)) for row in np.sin(np.arange(6000)).reshape(60, 100)], "--axes"),
    ],
)
def test_refusals_name_the_file_and_the_cause(rows, reason, tmp_path):
    with pytest.raises(PhasesyncError, match=rf"a\.csv.*{reason}"):
        read(save(tmp_path / "a.csv", rows))


def test_names_cannot_steer_a_terminal(tmp_path):
    recording = read(save(tmp_path / "a.csv", ["t,V\x1b]0;x\x07,w", *lines()]))
    assert all(name.isprintable() for name in recording.channels)


PIECES = [*"0123456789", *',;\t .-e:"#\n\n\n', "1.5,2\n", "time", "nan", "2024-01-02 ", "\xff"]


@given(st.lists(st.sampled_from(PIECES), max_size=80), st.booleans())
def test_any_text_is_read_as_finite_samples_or_refused(tmp_path_factory, pieces, with_step):
    path = save(tmp_path_factory.getbasetemp() / "any.csv", ["".join(pieces)], "latin-1")
    try:
        recording = read(path, dt=1 if with_step else None)
    except PhasesyncError as refusal:
        message = str(refusal)
    else:
        message = ""
        assert recording.dt > 0
        assert all(np.isfinite(trajectory).all() for trajectory in recording.trajectories)
    assert "damaged" not in message
