"""The protocol with no socket, so that tests can set the clock and fuzz quickly."""

import logging

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.daemon import roster
from controller.daemon.dispatcher import Dispatcher
from controller.daemon.lockstep import Lockstep
from tests.controller.loops import controller_with
from tests.controller.raw import EARLY, LATE

HELLO = {"type": "hello", "version": 1, "oscillators": 1, "channels": list("Vmhn"), "dt": 0.1}


class Bench:
    """Each plant's peer identity is its name."""

    def __init__(self, names, lockstep=0, **settings):
        rounds = Lockstep(lockstep, timeout=10) if lockstep else None
        self.replies, self.seq = [], 0
        self.dispatcher = Dispatcher(
            controller_with(lockstep=lockstep, **settings), rounds, self._note, lambda _: None
        )
        self.now = self.dispatcher.journal.started
        for name in names:
            self.send(name, {**HELLO, "plant": name})
        self.news()

    def _note(self, peer, frame):
        self.replies.append((peer.decode(), msgpack.unpackb(frame)))

    def send(self, name, message):
        frame = message if isinstance(message, bytes) else msgpack.packb(message)
        self.dispatcher.take(name.encode(), frame, self.now)
        self.dispatcher.answer()

    def states(self, names, x=EARLY):
        for name in names:
            self.seq += 1
            self.send(name, {"type": "state", "seq": self.seq, "t": 1e-6 * self.seq, "x": [x]})
        return self.news()

    def wait(self, seconds):
        self.now += seconds
        self.dispatcher.review(self.now)
        return self.news()

    def news(self):
        self.last, self.replies = self.replies, []
        return {name: reply.get("code", reply["type"]) for name, reply in self.last}


def test_a_peer_is_forgotten_after_a_minute_of_silence():
    bench = Bench("ab")
    bench.wait(59)
    bench.states("a")
    bench.wait(2)
    assert bench.states("ab") == {"a": "command", "b": "unknown_peer"}


@pytest.mark.parametrize("limit", ["MAX_PLANTS", "MAX_OSCILLATORS"])
def test_past_the_limit_a_new_plant_is_refused_but_a_known_one_may_restart(monkeypatch, limit):
    monkeypatch.setattr(roster, limit, 2)
    bench = Bench("ab")
    bench.send("c", {**HELLO, "plant": "c"})
    bench.send("d", {**HELLO, "plant": "a"})
    assert bench.news() == {"c": "too_large", "d": "welcome"}


def test_a_round_waits_for_all_and_times_out_naming_the_missing():
    bench = Bench("abc", lockstep=3)
    assert bench.states("ab") == {}
    assert bench.states("c") == dict.fromkeys("abc", "command")
    assert bench.states("ac") == bench.wait(9) == {}
    assert bench.wait(2) == dict.fromkeys("ac", "lockstep_timeout")
    assert "'b'" in bench.last[0][1]["message"]


def test_plants_get_longer_to_start_but_not_for_ever():
    bench = Bench("a", lockstep=2)
    assert bench.states("a") == bench.wait(29) == {}
    assert bench.wait(2) == {"a": "lockstep_timeout"}
    assert "1 of 2" in bench.last[0][1]["message"]


def test_one_plant_too_many_never_enters_a_round_and_is_told():
    bench = Bench("abc", lockstep=2)
    bench.states("ab")
    assert bench.states("c") == {}
    for _ in range(4):
        assert bench.wait(1) == {}
        assert bench.states("ab") == dict.fromkeys("ab", "command")
    assert bench.wait(1) == {"c": "lockstep_full"}


def test_a_new_run_takes_the_seats_of_one_that_left_without_a_word():
    bench = Bench("abcd", lockstep=2)
    bench.states("ab", LATE)
    assert bench.states("cd") == {}
    assert bench.wait(3) == dict.fromkeys("cd", "command")
    assert np.array(bench.last[0][1]["u"]) == pytest.approx(0, abs=1e-5)


def test_the_log_reports_changes_and_not_ticks(caplog):
    bench = Bench("a")
    with caplog.at_level(logging.INFO, "phasesync"):
        for x in [EARLY] * 20 + [[np.nan] * 4, EARLY] * 20 + [EARLY] * 20:
            bench.states("a", x)
            bench.send("a", b"noise")
            bench.wait(0.1)
        bench.wait(5)
        bench.wait(5)
    expected = [
        "Refused (bad_message",
        "Plant 'a': not_finite",
        "Plant 'a': ok",
        "Plant 'a': silent",
    ]
    assert len(caplog.messages) == len(expected)
    assert all(map(str.startswith, caplog.messages, expected))


def test_a_phase_that_is_uncertain_now_and_then_makes_one_line(caplog):
    bench, off = Bench("a", max_uncertainty=0.05), np.add(EARLY, [0, 0, 0.2, 0]).tolist()
    statuses = []
    for _ in range(20):  # the first states would count as jitter
        bench.states("a")
    with caplog.at_level(logging.INFO, "phasesync"):
        for x in [off, EARLY, EARLY] * 4 + [EARLY] * 12:
            bench.states("a", x)
            statuses.append(bench.last[0][1]["status"])
            bench.wait(0.9)
    assert statuses[:3] == ["uncertain", "ok", "ok"]
    assert [line.split(" (")[0] for line in caplog.messages] == [
        "Plant 'a': uncertain",
        "Plant 'a': ok",
    ]


SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=3)
    | st.binary(min_size=15, max_size=17)
)
VALUES = SCALARS | st.lists(SCALARS | st.lists(SCALARS, min_size=4, max_size=4), max_size=2)
STATE = {"type": "state", "seq": 1, "t": 0.0, "x": [LATE]}


def assert_unharmed(bench):
    for _, reply in bench.replies:
        if reply["type"] == "command":
            u = reply["u"]
            assert np.isfinite(np.frombuffer(u, "<f4") if isinstance(u, bytes) else u).all()
    bench.news()
    bench.states(["good"])
    assert bench.last[0][1]["status"] == "ok"


@pytest.fixture(scope="module")
def bench():
    return Bench(["good"])


@settings(max_examples=300)
@given(
    st.dictionaries(
        st.sampled_from([*HELLO, *STATE, "block", "horizon", "samples", "applied"]),
        VALUES,
        min_size=1,
        max_size=2,
    )
)
@pytest.mark.filterwarnings("error")
def test_any_values_in_a_message_do_no_harm(bench, changes):
    hello = {**HELLO, "plant": "fuzz"}
    for message in (hello, {**hello, **changes}, {**STATE, **changes}, {**STATE, "seq": 2}):
        bench.send("fuzz", message)
    assert_unharmed(bench)


@pytest.mark.parametrize("oscillators", [1, 40])
@pytest.mark.filterwarnings("error")
def test_damaged_bytes_do_no_harm(bench, oscillators):
    random = np.random.default_rng(oscillators)
    for seq in range(1500):
        if seq % 25 == 0:
            bench.send("fuzz", {**HELLO, "plant": "fuzz", "oscillators": oscillators})
        frame = bytearray(msgpack.packb({**STATE, "seq": seq, "x": [LATE] * oscillators}))
        start = random.integers(len(frame) if seq % 2 else 40)
        frame[start : start + random.integers(1, 3)] = random.bytes(random.integers(1, 3))
        bench.send("fuzz", bytes(frame))
    assert {"command", "error"} <= {reply["type"] for _, reply in bench.replies}
    assert_unharmed(bench)
