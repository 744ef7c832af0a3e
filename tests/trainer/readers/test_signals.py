"""EDF, BDF, WFDB, XDF and WAV: real headers, several rates, parts of long files, and damage."""

import struct
import tracemalloc

import edfio
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import DT, T, X, read, said, wave
from trainer.readers.read import read_recording

V, W = X.T


def write_edf(path, x=X, more=(), **options):
    file, signal = (
        (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    )
    own = [
        signal(v, 100, label=name, physical_dimension="mV")
        for name, v in zip("Vw", x.T, strict=True)
    ]
    file([*own, *(signal(v, rate, label=name) for name, v, rate in more)], **options).write(path)
    return path


def write_wfdb(path, x=X, lines=("16 400(7)/mV 16 0 0 0 0 V", "16 20000(7)/mV 16 0 0 0 0 w")):
    path.with_suffix(".dat").write_bytes((np.round(x * [400, 20000]) + 7).astype("<i2").tobytes())
    rows = [f"{path.stem} 2 100 {len(x)}", *(f"{path.stem}.dat {line}" for line in lines)]
    path.write_text("\n".join(rows), "utf-8")
    return path


def write_wav(path, x=X):
    soundfile.write(path, x, 100, "FLOAT")
    return path


def write_xdf(path, x=X, stamps=T, more=()):
    """By the format's specification: chunks of a length, a tag and a stream's number."""

    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    def sample(time, row):
        text = isinstance(row, str)
        values = bytes([1, len(row)]) + row.encode() if text else np.asarray(row, "<f8").tobytes()
        return struct.pack("<Bd", 8, 500 + time) + values

    parts = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    for number, (name, rate, times, rows) in enumerate([("Cell", 100, stamps, x), *more]):
        form, key = "string" if isinstance(rows[0], str) else "double64", struct.pack("<I", number)
        fields = {
            "name": name,
            "channel_count": np.size(rows[0]),
            "nominal_srate": rate,
            "channel_format": form,
        }
        xml = "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())
        parts.append(chunk(2, key + f"<info>{xml}</info>".encode()))
        for first in range(0, len(times), 50):
            own = list(map(sample, times[first : first + 50], rows[first : first + 50]))
            parts.append(chunk(3, key + bytes([1, len(own)]) + b"".join(own)))
        parts.append(chunk(6, key + b"<info></info>"))
    path.write_bytes(b"".join(parts))
    return path


WRITERS = {
    "a.edf": write_edf,
    "a.bdf": write_edf,
    "a.hea": write_wfdb,
    "a.wav": write_wav,
    "a.xdf": write_xdf,
}


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("name", WRITERS)
def test_a_part_is_that_part_of_the_whole(name, tmp_path):
    path = WRITERS[name](tmp_path / name)
    whole = read(path)
    assert (whole.dt, whole.time_unit, whole.warnings) == (pytest.approx(DT), "s", [])
    assert_close(whole.trajectories, [X])
    for scale, step in ((1, {}), (2, {"dt": 2 * DT})):
        part = read(path, start=2.37 * scale, stop=3.5 * scale, columns=2, **step)
        assert (part.channels, part.origin(0).start) == (
            whole.channels[1:],
            pytest.approx(2.37 * scale),
        )
        assert_close(part.trajectories, [X[237:350, 1:]])
    with pytest.raises(PhasesyncError, match=r"lasts 3\.99"):
        read(path, start=9)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.hea", "a.wav"])
def test_a_part_of_a_long_file_takes_little_memory(name, tmp_path):
    path = WRITERS[name](tmp_path / name, np.tile(X, (2500, 1)))
    read(path, stop=1)  # imports
    tracemalloc.start()
    part = read(path, start=8000, stop=8004)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(part.trajectories, [X])
    assert peak < 1_000_000  # the samples take 16 MB


@settings(max_examples=25)
@given(st.sampled_from(sorted(WRITERS)), st.floats(0.02, 0.97))
def test_a_file_cut_short_says_so_and_gives_only_true_samples(tmp_path_factory, name, share):
    path = WRITERS[name](tmp_path_factory.mktemp("cut") / name)
    cut = path.with_suffix(".dat") if name == "a.hea" else path
    cut.write_bytes(cut.read_bytes()[: int(share * cut.stat().st_size)])
    try:
        recording = read(path)
    except PhasesyncError as refusal:
        message = str(refusal)
    else:
        message = said(recording)
        assert_close(recording.trajectories[0], X[: len(recording.trajectories[0])])
    assert "cut short" in message


def test_slower_signals_are_named_and_can_be_chosen(tmp_path):
    pulses = np.arange(40) % 7 == 0
    path = write_edf(tmp_path / "a.edf", more=[("Breath", W[::2], 50), ("Valve", 1.0 * pulses, 10)])
    assert "Breath (50 Hz), Valve (10 Hz)" in said(read(path))
    assert read(path, columns="breath").dt == read_recording(path, channels=["Breath"]).dt == 0.02
    recording = read(path, columns="Breath,V", stimulus="Valve", start=1.3, stop=3.9)
    np.testing.assert_allclose(recording.trajectories[0], X[130:390, ::-1], atol=0.01)
    assert_close(recording.stimuli[0][:, 0], np.repeat(pulses, 10)[130:390])


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_an_edf_header_that_bends_the_standard(encoding, tmp_path):
    path = write_edf(tmp_path / "a.edf")
    whole = bytearray(path.read_bytes())
    whole[236:244] = b"-1".ljust(8)
    whole[448:464] = "°C".encode(encoding).ljust(8, b"\0") + "µV".encode(encoding).ljust(8)
    whole[464:496] = whole[464:496].replace(b".", b",")
    whole[496:504] = b"-32768.0"
    path.write_bytes(whole)
    recording = read(path)
    assert (recording.units, recording.warnings) == (["°C", "µV"], [])
    assert_close(recording.trajectories, [X])


def test_an_edf_signal_with_no_digital_range_is_in_counts(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    whole = bytearray(path.read_bytes())
    whole[496:504] = whole[512:520]  # V's digital minimum and maximum
    path.write_bytes(whole)
    recording = read(path)
    assert recording.units == ["", "mV"]
    assert "V, so the values are raw counts" in said(recording)


def test_only_biosemis_own_status_begins_epochs(tmp_path):
    full = (-(2**23), 2**23 - 1)
    signals = [
        edfio.BdfSignal(X[:, 0], 100, label="Lead Status"),
        edfio.BdfSignal(np.zeros(len(X)), 100, label="Status", physical_range=full),
    ]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert_close(read(tmp_path / "a.bdf").trajectories, [X[:, :1]])


def test_an_edf_with_a_pause_is_split_there(tmp_path):
    path = write_edf(tmp_path / "a.edf", annotations=[])
    whole = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(
        whole.replace(b"+2\x14\x14", b"+7\x14\x14").replace(b"+3\x14\x14", b"+8\x14\x14")
    )
    recording = read(path)
    assert [origin.start for origin in recording.origins] == pytest.approx([0, 7])
    assert_close(recording.trajectories, [X[:200], X[200:]])
    assert_close(read(path, start=8.5).trajectories, [X[350:]])


def test_wfdb_units_and_zeros_that_its_library_misreads(tmp_path):
    lines = ["16 400(7)/µV 16 0 0 0 0 lead II", "16 20000/a.u. 16 7 0 0 0 finger pulse"]
    recording = read(write_wfdb(tmp_path / "a.hea", lines=lines))
    assert (recording.channels, recording.units) == (["lead II", "finger pulse"], ["µV", "a.u."])
    np.testing.assert_allclose(recording.trajectories[0][:, 1], W, atol=5e-5)
    (tmp_path / "a.dat").unlink()
    with pytest.raises(PhasesyncError, match=r"needs the file a\.dat"):
        read(tmp_path / "a.hea")


def test_wfdb_segments_keep_their_gap(tmp_path):
    write_wfdb(tmp_path / "a.hea")
    (tmp_path / "layout.hea").write_text(
        "layout 2 100 0\n~ 0 1/mV 0 0 0 0 0 V\n~ 0 1/mV 0 0 0 0 0 w"
    )
    (tmp_path / "all.hea").write_text("all/4 2 100 1100\nlayout 0\na 400\n~ 300\na 400")
    recording = read(tmp_path / "all.hea", start=1)
    assert [origin.start for origin in recording.origins] == pytest.approx([1, 7])
    assert_close(recording.trajectories[1], X)


def test_xdf_streams_are_put_on_one_clock(tmp_path):
    slow = np.arange(-1, 5, 0.02)
    more = [("Belt", 50, slow, wave(slow)[:, 1:]), ("Cues", 0, [0.505, 2.005], ["go", "stop"])]
    path = write_xdf(tmp_path / "a.xdf", more=more)
    assert "Belt (50 Hz)" in said(read(path))
    recording = read(path, columns="Cell_1,Belt", stimulus="Cues")
    np.testing.assert_allclose(recording.trajectories[0], X, atol=0.01)
    assert np.flatnonzero(recording.stimuli[0]).tolist() == [50, 200]


def test_xdf_jitter_is_evened_and_a_dropout_splits(tmp_path):
    stamps = T + 0.003 * np.random.default_rng(0).uniform(-1, 1, len(T)) + 0.5 * (T >= 2)
    recording = read(write_xdf(tmp_path / "a.xdf", stamps=stamps))
    assert recording.dt == pytest.approx(DT, rel=1e-3)
    assert [len(x) for x in recording.trajectories] == pytest.approx([200, 200], abs=1)


def test_a_sounds_second_channel_can_be_the_stimulus(tmp_path):
    recording = read(write_wav(tmp_path / "a.wav"), stimulus="x2")
    assert (recording.channels, recording.inputs) == (["x1"], ["x2"])


@settings(max_examples=20)
@given(st.sets(st.integers(1, 19), max_size=4), st.integers(3, 90), st.sampled_from([1, 8]))
def test_xdf_samples_keep_their_times_around_any_dropouts(tmp_path_factory, at, lost, chunk):
    rows = np.arange(4000)
    times = DT * (rows + lost * np.cumsum(np.isin(rows, [200 * k for k in at])))
    delays = np.random.default_rng(0).uniform(0, 0.004, len(rows))[rows // chunk]
    path = write_xdf(tmp_path_factory.mktemp("xdf") / "a.xdf", wave(times), times + delays)
    recording = read(path)
    assert recording.dt == pytest.approx(DT, rel=1e-4)
    for origin, x in zip(recording.origins, recording.trajectories, strict=True):
        own = DT * (round(origin.start / DT) + np.arange(len(x)))
        kept = np.isin(np.round(own / DT), np.round(times / DT))
        assert_close(x[kept], wave(own[kept]))
