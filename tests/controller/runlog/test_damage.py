"""Damage anywhere in a log is named, and costs no more than the block that it is in."""

import json
import zlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control.controller import ControlLoop
from controller.control.events import Join, Step
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.runlog.format import FRAME_BYTES
from controller.runlog.reader import Ending, RunLog
from controller.runlog.recorder import Recorder
from controller.wire.messages import Hello, State
from tests.controller.runlog.scripted import CHANNELS, DT, RECORDED, TICKS, on_cycle, values_in

RUN = RECORDED / "run.log"
STEPS, STEPS_A_BLOCK = 12, 3


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("logs") / "run"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "run"
    controller, hello = ControlLoop(Settings(model="stuart-landau")), Hello("a", 2, CHANNELS, DT)
    with Recorder(path, controller) as recorder:
        recorder.see(Join(hello, controller.join(hello)))
        for seq in range(STEPS):
            states = [State("a", seq, seq * DT, on_cycle(seq * DT, [0, 1]))]
            recorder.see(Step(states, controller.step(states)))
            if seq % STEPS_A_BLOCK == STEPS_A_BLOCK - 1:
                recorder.tick(None, 0.0)
    return path.read_bytes()


def flipped(content, place, bits):
    return content[:place] + bytes([content[place] ^ bits]) + content[place + 1 :]


def read(path, content):
    path.write_bytes(content)
    log = RunLog(path)
    return log, [event.states[0].seq for event in log if isinstance(event, Step)]


def test_a_flipped_bit_anywhere_is_named_and_all_other_blocks_are_read(scratch, whole):
    (_, version_end), *blocks = values_in(whole)
    frames = [end + k for _, end in values_in(whole)[:-1] for k in range(FRAME_BYTES)]
    start_end, models_end = blocks[0][1], blocks[1][1]
    inside = *range(version_end, start_end, 37), *range(models_end - 99, len(whole), 37)
    for place in {*range(version_end - 1), *frames, *inside}:
        log, seqs = read(scratch, flipped(whole, place, 1 << place % 8))
        block = sum(end <= place for _, end in blocks) - 2  # after the start and the models
        assert set(seqs) >= {seq for seq in range(STEPS) if seq // STEPS_A_BLOCK != block}
        assert log.ending == Ending.DAMAGED
        assert any(each.first_byte <= place <= each.last_byte for each in log.damage)


@pytest.mark.parametrize("cut", [0, 5])
def test_a_wrong_length_loses_nothing_even_in_a_log_that_is_cut_short(scratch, whole, cut):
    blocks = values_in(whole)[1:]
    kept = whole[: blocks[-2][1] + cut]
    for (_, content), end in blocks[:-1]:
        for bit in range(32):
            log, seqs = read(
                scratch, flipped(kept, end - len(content) - 1 - bit // 8, 1 << bit % 8)
            )
            assert (seqs, log.ending) == (list(range(STEPS)), Ending.DAMAGED)


def test_a_wiped_beginning_costs_only_the_steps_in_it(scratch, whole):
    end = values_in(whole)[3][1]
    log, seqs = read(scratch, bytes(end) + whole[end:])
    assert (seqs, log.settings.model) == (list(range(STEPS_A_BLOCK, STEPS)), "stuart-landau")


def test_replay_names_the_damage_reads_on_and_fails(cli, tmp_path):
    (_, content), end = values_in(RUN.read_bytes())[2]
    (tmp_path / "run").write_bytes(flipped(RUN.read_bytes(), end - len(content) - 3, 0x40))
    done = cli("replay", tmp_path / "run", "--model", RECORDED / "model", "--json", ok=False)
    report = json.loads(done.stdout)
    assert (report["commands"], report["ending"]) == (2 * TICKS, "damaged")
    assert f"damaged at bytes {report['damage'][0]['first_byte']:,} to" in done.stderr


@given(share=st.floats(0, 1, exclude_max=True))
def test_a_cut_log_gives_exactly_the_blocks_before_the_cut(scratch, share):
    whole = RUN.read_bytes()
    _, (_, first_end), *blocks = values_in(whole)
    place = first_end + int(share * (len(whole) - first_end))
    scratch.write_bytes(whole[:place])
    log = RunLog(scratch)
    before = sum(len(values_in(content)) for (_, content), end in blocks if end <= place)
    assert (len(list(log)), log.ending) == (before, Ending.CUT_SHORT)


@given(
    entry=st.tuples(
        st.sampled_from(["step", "skip", "join", "leave", "change", "start", "other"]),
        *2 * [st.recursive(st.none() | st.floats() | st.just("pair"), st.lists, max_leaves=6)],
    )
)
def test_a_malformed_entry_is_damage_and_never_a_crash(scratch, entry):
    whole = RUN.read_bytes()
    content = msgpack.packb(entry)
    scratch.write_bytes(
        whole[: values_in(whole)[1][1]] + msgpack.packb([zlib.crc32(content), content])
    )
    log = RunLog(scratch)
    assert (list(log), log.ending) == ([], Ending.DAMAGED)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "not a run log"),
        (b"t,V\n0,1\n", "not a run log"),
        (msgpack.packb({"format": "phasesync-run", "format_version": 4}), "Upgrade"),
        (msgpack.packb({"format": "phasesync-run", "format_version": 1}), "nothing to replay"),
        (None, "No such file"),
    ],
)
def test_what_is_not_a_readable_log_is_refused(tmp_path, content, words):
    if content is not None:
        (tmp_path / "run").write_bytes(content)
    with pytest.raises(PhasesyncError, match=words):
        RunLog(tmp_path / "run")
