"""One daemon, and peers that do everything right and wrong."""

import json
import signal

import msgpack
import numpy as np
import pytest

from controller.wire.messages import MAX_MESSAGE_BYTES
from tests.controller.raw import EARLY, LATE, Peer, eventually, plant, serving


@pytest.fixture(scope="module")
def daemon():
    with serving() as running:
        yield running


@pytest.fixture
def endpoint(daemon):
    """With the plants of earlier tests gone."""
    for known in Peer(daemon.endpoint).ask(type="status")["plants"]:
        peer = plant(daemon.endpoint, known["name"])
        peer.send(type="bye")
        peer.ask(type="status")
    return daemon.endpoint


@pytest.mark.parametrize("copies", [1, 300])
def test_every_encoding_of_a_state_gives_the_same_command(endpoint, copies):
    x, peer = np.array([EARLY, LATE] * copies, "<f4"), plant(endpoint, "a", 2 * copies)
    peer.state(x.tobytes())
    binary = peer.state(x.tobytes())
    u = np.frombuffer(binary["u"], "<f4").reshape(x.shape)
    assert (binary["status"], binary["faults"], u.all()) == ("ok", [], True)
    with_integers = [[int(V), *gates] for V, *gates in x.tolist()]
    for rows, single in [(x.tolist(), False), (x.tolist(), True), (with_integers, False)]:
        peer.seq += 1
        state = {"x": rows, "type": "state", "seq": float(peer.seq), "t": 1, "more": {1: [None]}}
        peer.socket.send(msgpack.packb(state, use_single_float=single))
        command = peer.receive()
        assert (command["seq"], command["u"]) == (peer.seq, u.tolist())
        assert command["phase"] == np.frombuffer(binary["phase"], "<f4").tolist()


def state(**changes):
    return msgpack.packb({"type": "state", "seq": 10**9, "t": 0.0, "x": [EARLY], **changes})


BAD_FRAMES = {
    "empty": [b""],
    "not msgpack": [b"\xc1hello"],
    "not a map": [msgpack.packb([1, 2])],
    "trailing bytes": [state() + b"\0"],
    "two frames": [state(), state()],
    "byte keys": [msgpack.packb({b"type": b"state"})],
    "unknown type": [state(type=["state"])],
    "deep nesting": [b"\x81\xa1x" + b"\x91" * 100_000 + b"\0"],
    "false lengths": [b"\x81\xa1x" + b"\xdd\x00\x02\x00\x00" * 40_000],
    "too large": [bytes(MAX_MESSAGE_BYTES + 1)],
    "NaN time": [state(t=float("nan"))],
    "text time": [state(t="0")],
    "no seq": [state(seq=None)],
    "flat x": [state(x=EARLY)],
    "two rows": [state(x=[EARLY, LATE])],
    "text in x": [state(x=[["-65", 0, 0, 0]])],
    "negative ahead": [state(ahead=-1)],
    "onsets of no list": [state(onsets=3)],
    "short onset": [state(onsets=[[0, -1]])],
    "text in onset": [state(onsets=[[0, "a", -1]])],
    "another's onset": [state(onsets=[[1, -1, -1]])],
    "onset to come": [state(onsets=[[0, 2, 2]])],
    "short bin": [state(x=bytes(15))],
    "float64 bin": [state(x=bytes(32))],
}


@pytest.mark.parametrize("name", BAD_FRAMES)
def test_a_bad_frame_gets_an_error_and_nobody_else_notices(endpoint, name):
    good, bad = plant(endpoint, "good", 2), plant(endpoint, "bad")
    before = good.state([EARLY, LATE])
    bad.socket.send_multipart(BAD_FRAMES[name])
    assert bad.receive()["code"] == ("too_large" if name == "too large" else "bad_message")
    assert np.array(good.state([EARLY, LATE])["u"]) == pytest.approx(
        np.array(before["u"]), rel=1e-3
    )
    assert bad.state([EARLY])["status"] == "ok"


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"version": 2}, "bad_version"),
        ({"channels": ["u", "v"]}, "wrong_channels"),
        ({"channels": ["V", "V"]}, "bad_message"),
        ({"dt": 0}, "bad_message"),
        ({"wrong_effect": [1]}, "bad_message"),
        ({"wrong_effect": True}, "bad_message"),
        ({"oscillators": 0}, "bad_message"),
        ({"oscillators": 10**12}, "too_large"),
    ],
)
def test_a_bad_hello_is_refused_and_leaves_the_peer_unknown(endpoint, changes, code):
    peer = Peer(endpoint)
    assert peer.hello("a", **changes)["code"] == code
    assert peer.state([EARLY])["code"] == "unknown_peer"


def test_a_restarted_plant_takes_the_place_of_its_former_self(endpoint):
    former = plant(endpoint, "a")
    former.state([EARLY])
    assert plant(endpoint, "a").state([LATE])["u"] == [[0, 0, 0, 0]]
    assert former.state([EARLY])["code"] == "replaced"


def test_an_old_seq_is_dropped_and_a_state_before_bye_is_answered(endpoint):
    peer = plant(endpoint, "a")
    for seq in (5, 5, 4, 6):
        peer.send(type="state", seq=seq, t=0, x=[EARLY])
    peer.send(type="bye")
    peer.send(type="status")
    seqs = []
    while (reply := peer.receive())["type"] == "command":
        seqs.append(reply["seq"])
    assert seqs in ([6], [5, 6])
    assert reply["plants"] == []


def test_a_backlog_is_drained_to_the_newest_state(daemon, endpoint):
    peer = plant(endpoint, "a")
    daemon.process.send_signal(signal.SIGSTOP)
    for _ in range(500):
        peer.send_state([EARLY])
    daemon.process.send_signal(signal.SIGCONT)
    seqs = [peer.receive()["seq"]]
    while seqs[-1] < 500:
        seqs.append(peer.receive()["seq"])
    assert seqs == sorted(set(seqs))
    assert len(seqs) < 250


def test_a_silent_plant_drops_out_and_comes_back(endpoint):
    a, b = plant(endpoint, "a"), plant(endpoint, "b")

    def pulled():
        return np.any(a.state([EARLY], t=0)["u"])

    assert eventually(lambda: b.state([LATE], t=0) and pulled())
    assert eventually(lambda: not pulled())
    assert eventually(lambda: b.state([LATE], t=0) and pulled())


def test_status_reports_and_an_operator_pauses_resumes_and_sets_the_gain(endpoint, cli):
    peer, x = plant(endpoint, "a\x1b[31m", 3), [EARLY, LATE, [float("nan")] * 4]
    peer.ask(type="set", gain=0.05)
    usual = peer.state(x)
    seen = eventually(lambda: peer.state(x) and peer.ask(type="status")["order_parameter"])
    assert seen == pytest.approx(abs(np.cos(np.diff(usual["phase"][:2])[0] / 2)), abs=1e-4)

    assert "\x1b" not in cli("status", "--connect", endpoint, "--pause").stdout
    assert (peer.state(x)["status"], np.any(peer.state(x)["u"])) == ("paused", False)
    status = json.loads(
        cli("status", "--connect", endpoint, "--resume", "--gain", 0.1, "--json").stdout
    )
    assert (status["gain"], status["paused"], status["plants"][0]["faults"]) == (0.1, False, [2])
    assert status["plants"][0]["frequencies"] == [None] * 3  # none has turned yet
    assert 0 < status["latency_us"]["p50"] <= status["latency_us"]["p99"]
    assert np.array(peer.state(x)["u"]) == pytest.approx(2 * np.array(usual["u"]), rel=1e-3)
    assert peer.ask(type="set", gain=float("inf"))["code"] == "bad_message"
    peer.ask(type="set", gain=0.05)


def test_blocks_and_plans_travel_in_either_encoding_and_a_wrong_one_is_named(endpoint):
    peer, block = Peer(endpoint), np.float32([[EARLY, LATE]] * 30)
    assert peer.hello("blocks", 2, block=30, horizon=20)["horizon"] == 20
    state = {"type": "state", "t": 0, "samples": 30}
    lists = peer.ask(**state, seq=1, x=block.tolist(), applied=np.zeros((30, 2, 4)).tolist())
    bins = peer.ask(**state, seq=2, x=block.tobytes())
    assert np.shape(lists["plan"]) == (20, 2, 4)
    assert np.any(lists["plan"])
    assert np.frombuffer(bins["plan"], "<f4") == pytest.approx(np.ravel(lists["plan"]), abs=1e-6)
    assert lists["u"] == lists["plan"][0]
    mistakes = [
        ({"x": block[1:].tobytes()}, "bad_message", "[30, 2, 4]"),
        ({"applied": b"1234"}, "bad_message", "'applied'"),
        ({"samples": 0}, "bad_message", "'samples'"),
        ({"samples": 2**40}, "too_large", "4,096"),
    ]
    for change, code, words in mistakes:
        error = peer.ask(**{**state, "seq": 3, "x": block.tobytes(), **change})
        assert (error["code"], error["seq"], words in error["message"]) == (code, 3, True)
    assert peer.hello("blocks", 2, horizon=10**6)["code"] == "too_large"
    assert peer.ask(**state, seq=4, x=block.tobytes())["status"] == "ok"
    peer.send(type="bye")
