"""A stimulus is the one that was applied, at its own time and level, or else it is refused."""

import datetime
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import X, read, said
from trainer.readers.steps.mending import held

V, W = X.T


@given(st.lists(st.tuples(st.floats(0.1, 3), st.integers(-5, 5)), min_size=1), st.floats(0.2, 4))
def test_holding_keeps_the_integral_up_to_every_edge(pieces, step):
    durations, levels = np.array(pieces).T
    changes = np.append(0, np.cumsum(durations))
    edges = np.arange(-1.3, changes[-1] + 2 * step, step)
    overlaps = np.clip(edges[1:, None], changes[:-1], changes[1:]) - changes[:-1]
    found = np.cumsum(held(changes[:-1], levels, changes[-1], edges)) * step
    assert found == pytest.approx(overlaps @ levels, abs=1e-3)


def axon(path, **fields):
    """Version 1.83: three sweeps of 640 samples, of which 10 hold first. See ABFHEADR.H."""
    places = {
        "version": (4, "f", [1.83]),
        "mode": (8, "hi", [5, 2 * 1920]),
        "sweeps": (16, "i", [3]),
        "data": (40, "i", [12]),
        "channels": (120, "hf", [2, 50]),
        "sweep": (138, "3i", [2 * 640, 0, 3]),
        "range": (244, "2f2i", [10, 10, 32768, 32768]),
        "order": (410, "2h", [0, 1]),
        "names": (442, "10s10s", [b"Vm".ljust(10), b"Im".ljust(10)]),
        "gains": (730, "2f", [1, 1]),
        "scales": (922, "2f", [1, 1]),
        "amplified": (1050, "2f", [1, 1]),
        "outputs": (1306, "10s10s", [b"Out0".ljust(10), b"Out1".ljust(10)]),
        "holding": (1394, "2f", [-5, 0]),
        "periods": (2136, "2i", [0, 8]),
        "widths": (2216, "2i", [0, 2]),
        "enabled": (2296, "4h", [1, 0, 1, 1]),
        "keeps": (2304, "h", [0]),
        "shapes": (2308, "2h", [1, 1]),
        "levels": (2348, "2f", [1, 9]),
        "level_steps": (2428, "2f", [0, 0]),
        "durations": (2508, "2i", [5, 20]),
        "duration_steps": (2588, "2i", [0, 0]),
        "conditioned": (3260, "h", [0]),
        "listed": (3360, "h6xh6x20s", [0, 0, b""]),
        "repeats": (4400, "h", [0]),
        "alternates": (5876, "h", [0]),
    }
    header = bytearray(6144)
    header[:4] = b"ABF "
    for name, (offset, form, usual) in places.items():
        struct.pack_into(f"<{form}", header, offset, *fields.get(name, usual))
    path.write_bytes(header + (9000 * np.sin(np.arange(3840) / 9)).astype("<i2").tobytes())
    return path


def sweep(*runs, first=-5, last=-5):
    levels = [first] * 10 + [1] * 5 + [level for run in runs for level in run]
    return levels + [last] * (640 - len(levels))


PROTOCOLS = {
    "increments": (
        {"level_steps": [0, 2], "duration_steps": [0, 3]},
        [sweep([9] * 20), sweep([11] * 23), sweep([13] * 26)],
    ),
    "a list of levels that ends": (
        {"listed": [1, 22, b"4, -7,"]},
        [sweep([4] * 20), sweep([-7] * 20), sweep([-7] * 20)],
    ),
    "a list of durations that repeats": (
        {"listed": [1, 32, b"3,8"], "repeats": [1]},
        [sweep([9] * 3), sweep([9] * 8), sweep([9] * 3)],
    ),
    "the last level is kept": (
        {"keeps": [1]},
        [sweep([9] * 20, last=9), *[sweep([9] * 20, first=9, last=9)] * 2],
    ),
    "outputs take turns": ({"alternates": [1]}, [sweep([9] * 20), [-5] * 640, sweep([9] * 20)]),
    "ramp": ({"shapes": [1, 2]}, [sweep(1 + 0.4 * np.arange(1, 21))] * 3),
    "pulses": ({"shapes": [1, 3]}, [sweep([9, 9, 1, 1, 1, 1, 1, 1] * 2, [9, 9, 1, 1])] * 3),
    "biphasic": ({"shapes": [1, 7]}, [sweep([9, -7, 1, 1, 1, 1, 1, 1] * 2, [9, -7, 1, 1])] * 3),
    "triangles": (
        {"shapes": [1, 4], "widths": [0, 4]},
        [sweep([1, 3, 5, 7, 9, 7, 5, 3] * 2, [1] * 4)] * 3,
    ),
    "cosines": ({"shapes": [1, 5], "periods": [0, 4]}, [sweep([1, 5, 9, 5] * 5)] * 3),
}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_an_axon_command_follows_its_protocol(name, tmp_path):
    fields, expected = PROTOCOLS[name]
    recording = read(axon(tmp_path / "a.abf", **fields), stimulus="command")
    assert (recording.inputs, recording.dt) == (["Out0"], pytest.approx(1e-4))
    assert pytest.approx(np.array(expected)) == np.hstack(recording.stimuli).T


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"conditioned": [1]}, "conditioning train"),
        ({"enabled": [0, 0, 1, 1]}, "none of its analog outputs"),
        ({"mode": [3, 3840]}, "not recorded in sweeps"),
        ({"shapes": [1, 6]}, "unknown kind"),
        ({"durations": [5, 700]}, "longer than the sweep"),
        ({"listed": [1, 22, b"4, x"]}, "user list '4, x'"),
        ({"sweep": [1280, 0, 2], "level_steps": [0, 1]}, "added or removed"),
        ({"version": [1.5]}, "older"),
    ],
)
def test_an_uncertain_command_is_refused_and_the_recorded_channel_serves(fields, cause, tmp_path):
    path = axon(tmp_path / "a.abf", **fields)
    with pytest.raises(PhasesyncError, match=rf"for certain: .*{cause}.*--stimulus.*Im"):
        read(path, stimulus="command")
    assert read(path, stimulus="Im").inputs == ["Im"]


@pytest.fixture
def nwb(tmp_path):
    """Each recording is a response's keywords, its stimulus's, and those of their table row."""
    pynwb = pytest.importorskip("pynwb")

    def saved(*recordings):
        file = pynwb.NWBFile("a", "b", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
        device = file.create_device("d")
        electrodes = {
            n: file.create_icephys_electrode(name=n, description="", device=device) for n in "ab"
        }

        def series(name, data, kind, on="a", **given):
            given = {"rate": 100.0, "gain": 1.0, "data": data} | given
            return getattr(pynwb.icephys, kind)(name=name, electrode=electrodes[on], **given)

        for k, (own, applied, rows) in enumerate(recordings):
            response = series(f"r{k}", **{"data": V + k, "kind": "CurrentClampSeries"} | own)
            file.add_acquisition(response)
            if applied is not None:
                usual = {"data": W + k, "kind": "CurrentClampStimulusSeries"}
                file.add_stimulus(stimulus := series(f"s{9 - k}", **usual | applied))
            for row in rows:
                file.add_intracellular_recording(
                    electrode=response.electrode, response=response, stimulus=stimulus, **row
                )
        with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
            writer.write(file)
        return tmp_path / "a.nwb"

    return saved


def at(time, **more):
    return {"starting_time": float(time), **more}


def test_without_table_or_numbers_nwb_sweeps_pair_by_time_or_not_at_all(nwb):
    path = nwb((at(10), at(10), []), (at(0), at(0), []), (at(20), None, []), (at(30), at(30), []))
    recording = read(path, stimulus="stimulus")
    assert [origin.trial for origin in recording.origins] == [1, 2, 4]
    assert np.hstack(recording.trajectories) - V[:, None] == pytest.approx(
        np.tile([1, 0, 3], (400, 1))
    )
    assert np.hstack(recording.stimuli) - W[:, None] == pytest.approx(np.tile([1, 0, 3], (400, 1)))
    assert "no certain stimulus: r2" in said(recording)
    with pytest.raises(PhasesyncError, match="certainly its own"):
        read(nwb(({}, {}, []), ({}, {}, [])), stimulus="stimulus")


def test_the_nwb_table_may_cut_one_series_into_recordings(nwb):
    keys = (
        "response_start_index",
        "response_index_count",
        "stimulus_start_index",
        "stimulus_index_count",
    )
    rows = [dict(zip(keys, own, strict=True)) for own in ((0, 150, 0, 150), (200, 200, 250, 100))]
    recording = read(nwb(({}, {}, rows)), stimulus="stimulus")
    assert recording.trajectories[1][:, 0] == pytest.approx(V[200:])
    assert recording.stimuli[1][:, 0] == pytest.approx(np.pad(W[250:350], 50))


def test_two_nwb_electrodes_each_keep_their_stimulus(nwb):
    first, second = ({"sweep_number": np.uint32(4), "on": name} for name in "ab")
    faster = second | {"rate": 200.0, "data": np.ravel([W - 1, W + 3], "F")}
    path = nwb((first, first, []), (second, faster, []))
    both = read(path, stimulus="stimulus")
    assert (both.channels, both.inputs) == (
        ["voltage_a", "voltage_b"],
        ["stimulus_a", "stimulus_b"],
    )
    assert read(path, columns="voltage_b", stimulus="stimulus").stimuli[0][:, 0] == pytest.approx(
        W + 1
    )


def test_voltage_clamp_sweeps_are_apart_and_their_command_is_not_assumed(nwb):
    clamp = at(9, kind="VoltageClampSeries"), at(10, kind="VoltageClampStimulusSeries"), [{}]
    path = nwb(({}, {}, [{}]), clamp, (at(20, kind="IZeroClampSeries"), None, []))
    recording = read(path, stimulus="stimulus")
    assert [u.any() for u in recording.stimuli] == [True, False]
    assert "voltage-clamp sweeps r1" in said(recording)
    recording = read(path, columns="current", stimulus="stimulus")
    assert recording.origin(0).start == pytest.approx(1)
    assert recording.stimuli[0][:, 0] == pytest.approx(W[:300] + 1)
