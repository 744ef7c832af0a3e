import json
import math
import socket
import threading
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from itertools import count
from urllib.parse import urlsplit

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.client.remote import Client
from controller.daemon.telemetry import MAX_WATCHERS
from controller.errors import PhasesyncError
from controller.wire.connection import Connection
from phasesync.cli.processes import Daemon
from phasesync.monitor.traces import Trace
from tests.controller.raw import Running, listening
from tests.controller.runlog.scripted import CHANNELS, DT, OMEGA, eventually, on_cycle

MARKUP = '<img src=x onerror="document.title=1">'


@contextmanager
def watching(endpoint, *options):
    with Running("monitor", "--connect", endpoint, "--port", 0, *options) as process:
        yield Daemon(process.stdout.readline().split()[-1], process)


@contextmanager
def plant(endpoint, name, starts):
    """Keeps sending states from a thread. A start of NaN is an oscillator at fault."""
    done = threading.Event()

    def run():
        with Client(
            CHANNELS, DT, simulated=True, oscillators=len(starts), name=name, endpoint=endpoint
        ) as client:
            for tick in count():
                client.step(tick * DT, on_cycle(tick * DT, starts))
                if done.wait(0.02):
                    return

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def fetch(monitor, path, method="GET", **headers):
    with closing(HTTPConnection(urlsplit(monitor.endpoint).netloc, timeout=30)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def view_once(monitor, condition, query=""):
    def look():
        view = json.loads(fetch(monitor, f"/view.json{query}")[1])
        return condition(view) and view

    return eventually(look)


def metrics(monitor):
    families = text_string_to_metric_families(fetch(monitor, "/metrics")[1])
    return {sample.name: sample for family in families for sample in family.samples}


@pytest.fixture(scope="module")
def daemon():
    with listening("serve", "stuart-landau") as daemon, plant(daemon.endpoint, MARKUP, [0, 1]):
        yield daemon


@pytest.fixture(scope="module")
def monitor(daemon):
    with watching(daemon.endpoint) as monitor:
        yield monitor


def test_it_shows_the_true_gap_and_the_signals_that_were_sent(monitor):
    def ready(view):
        lines = view["signal"]["lines"]
        return view["history"]["gap"][-1] if lines and len(lines[0]["t"]) > 10 else False

    view = view_once(monitor, ready, "?channel=x2")
    assert view["pair"]
    assert view["history"]["gap"][-1] == pytest.approx(1, abs=0.02)
    assert view["signal"]["chosen"] == "x2"
    t, first = (np.array(view["signal"]["lines"][0][key], float) for key in ("t", "values"))
    second = np.array(view["signal"]["lines"][1]["values"], float)
    turning = (second - first * math.cos(1)) / math.sin(1) + 1j * first
    assert np.nanstd(turning * np.exp(-1j * OMEGA * t)) < 1e-4


def test_prometheus_can_read_the_metrics(monitor):
    found = eventually(lambda: "phasesync_order_parameter" in (seen := metrics(monitor)) and seen)
    assert found["phasesync_up"].value == 1
    assert found["phasesync_order_parameter"].value == pytest.approx(math.cos(0.5), abs=0.01)
    assert found["phasesync_oscillators"][1:3] == ({"plant": MARKUP}, 2)


def test_it_serves_only_its_own_pages_to_its_own_name_and_takes_nothing_in(monitor):
    assert fetch(monitor, "/", Host="localhost:8000")[0] == 200
    assert fetch(monitor, "/view.json", Host="localhost.example")[0] == 403
    assert fetch(monitor, "/../web.py")[0] == 404
    assert fetch(monitor, "/view.json", "POST")[0] == 501


def test_a_stalled_browser_or_watcher_holds_nobody_up(daemon, monitor):
    address = urlsplit(monitor.endpoint)
    with ExitStack() as stack:
        stack.enter_context(closing(Connection(daemon.endpoint))).ask({"type": "watch"}, 30)
        for request in 4 * [b"GET /vi", b"GET /view.json HTTP/1.0\r\nHost: localhost\r\n\r\n"]:
            stalled = socket.create_connection((address.hostname, address.port))
            stack.enter_context(stalled).sendall(request)

        def answered():
            sample = metrics(monitor).get("phasesync_states_answered_total")
            return sample.value if sample else 0

        before = eventually(answered)
        assert eventually(lambda: answered() > before + 10)


def test_a_fault_of_a_single_tick_reaches_the_list_of_changes(daemon, monitor):
    def listed(text):
        changes = json.loads(fetch(monitor, "/view.json")[1])["changes"]
        return any(f"“brief”: {text}" in change["cells"][1] for change in changes)

    ticks = count()
    with Client(CHANNELS, DT, simulated=True, name="brief", endpoint=daemon.endpoint) as client:

        def blip():
            for start in (0, math.nan, 0):
                t = next(ticks) * DT
                client.step(t, on_cycle(t, [start]))
            return listed("a value is NaN")

        assert eventually(blip)
    view_once(monitor, lambda view: len(view["plants"]) == 1)


@pytest.mark.parametrize("says_applied", [False, True])
def test_every_sample_of_a_block_is_drawn_with_the_stimulus_that_was_held(
    daemon, monitor, says_applied
):
    ticks = count(4, 5)
    terms = {"oscillators": 2, "block": 5, "horizon": 10, "endpoint": daemon.endpoint}
    with Client(CHANNELS, DT, simulated=True, name="blocks", **terms) as client:

        def drawn():
            for _ in range(4):
                times = DT * (next(ticks) + np.arange(-4, 1))
                x = np.array([on_cycle(t, [0, 1]) for t in times])
                client.step(times[-1], x, 30, 3 * x if says_applied else None)
            view = json.loads(fetch(monitor, "/view.json")[1])
            lines = [*view["signal"]["lines"], *view["stimulus"]["lines"]]
            return [line for line in lines if line["name"] == "blocks:0" and len(line["t"]) > 90]

        signal, stimulus = eventually(drawn)
    view_once(monitor, lambda view: len(view["plants"]) == 1)
    x, u = np.array(signal["values"]), np.array(stimulus["values"])
    assert np.diff(signal["t"]) == pytest.approx(DT)
    assert x[2:] + x[:-2] == pytest.approx(2 * math.cos(OMEGA * DT) * x[1:-1], abs=1e-4)
    if says_applied:
        assert u == pytest.approx(3 * x, abs=1e-4)
    else:  # a plan's rows, and not one value held
        assert np.all(np.diff(u[-20:]) != 0)


def test_it_connects_again_after_a_failed_handshake(cli, tmp_path):
    cli("keys", tmp_path, "watcher")
    with ExitStack() as stack:
        with listening("serve", "stuart-landau") as keyless:
            key = "--key", tmp_path / "watcher.key_secret"
            monitor = stack.enter_context(watching(keyless.endpoint, *key))
            view_once(monitor, lambda view: "handshake" in view["headline"])
        with listening("serve", "stuart-landau", "--bind", keyless.endpoint, "--keys", tmp_path):
            view_once(monitor, lambda view: view["headline"] == "No plant is connected")


def test_a_busy_port_is_named(cli, daemon, monitor):
    arguments = "--connect", daemon.endpoint, "--port", urlsplit(monitor.endpoint).port
    assert "--port" in cli("monitor", *arguments, ok=False).stderr


def test_watchers_are_limited_and_their_places_fall_free():
    def admitted(connection):
        try:
            return connection.ask({"type": "watch"}, 30)["type"] == "telemetry"
        except PhasesyncError:
            return False

    with listening("serve", "stuart-landau") as daemon, ExitStack() as stack:
        last, *others = (
            stack.enter_context(closing(Connection(daemon.endpoint)))
            for _ in range(MAX_WATCHERS + 1)
        )
        eventually(lambda: all(map(admitted, others)) and not admitted(last))
        assert eventually(lambda: admitted(last))


def test_a_trace_breaks_at_a_hole_and_starts_again_with_the_clock():
    def piece(times):
        values = np.array(times, "<f4").tobytes()
        about = {"plant": "a", "oscillators": 1, "channels": ["V"], "inputs": ["I"], "period": 60}
        about |= {"dt": 1, "block": 1}
        return about | {"t": times, "samples": [1] * len(times), "x": values, "u": values}

    trace = Trace(piece([50, 51, 52]), Trace(piece([1, 2, 3]), Trace(piece([]), None)))
    assert trace.lines("x", "V", now=52)[0]["values"] == [1, 2, 3, None, 51, 52]
    assert Trace(piece([0, 1]), trace).lines("u", "I", now=1)[0]["values"] == [0, 1]
    assert Trace(piece([303, 304]), trace).lines("x", "V", now=304)[0]["t"] == [-1, 0]


INKED = """id => {
  const canvas = document.querySelector(id);
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((blue, k) => k % 4 == 2 && blue > data[k - 2] + 100).length;
}"""


def test_the_page_follows_a_crowd_a_fault_and_a_daemon_that_goes_and_returns(page):
    errors, requests = [], []
    page.on("console", lambda message: "Security Policy" in message.text and errors.append(message))
    page.on("request", lambda request: requests.append(request.url))

    def shown(selector, text):
        page.locator(selector, has_text=text).wait_for()

    starts = np.append(np.linspace(0, 3, 999), np.nan)
    with listening("serve", "stuart-landau") as daemon, watching(daemon.endpoint) as monitor:
        page.goto(monitor.endpoint)
        with plant(daemon.endpoint, MARKUP, starts):
            shown("#plants", "NaN or infinite (1 oscillator at fault: 999)")
            shown("#signal .legend", f"{MARKUP}:0")
            shown("#summary", "1,000 oscillators")
            eventually(lambda: page.evaluate(INKED, "#circle") > 1000)
            eventually(lambda: page.evaluate(INKED, "#signal canvas") > 100)
            assert page.locator("#plants td").first.inner_text() == MARKUP
            assert page.locator("img").count() == 0
        daemon.process.kill()
        shown("#banner", "The daemon is gone")
        assert list(metrics(monitor)) == ["phasesync_up"]
        with listening("serve", "stuart-landau", "--bind", daemon.endpoint):
            shown("#banner", "No plant is connected")
        monitor.process.terminate()
        assert monitor.process.wait(30) == 0
        shown("#banner", "The monitor is not answering")
    assert not errors
    assert all(url.startswith(monitor.endpoint) for url in requests)
