"""The page in a browser, on a desk and on a phone, by mouse and by keyboard."""

import math
import threading
from contextlib import closing, contextmanager
from itertools import count

import numpy as np
import pytest

from controller.client.remote import Client
from controller.wire.connection import Connection
from phasesync.monitor.traces import Trace, present_times
from tests.controller.raw import listening
from tests.controller.runlog.scripted import CHANNELS, DT, eventually, on_cycle
from tests.phasesync.monitor.test_monitor import metrics, view_once, watching

LONG = "a_long_name_for_a_dish_in_the_second_incubator_on_the_left_"
BLOCK = 7


def plotted(page, chart, what):
    return page.evaluate(f"document.getElementById('{chart}').plot?.{what}")


def shown(page, selector, text):
    page.locator(selector, has_text=text).first.wait_for()


class Rig:
    """Plants in phase with each other, of which the second sends blocks."""

    def __init__(self):
        self.stalled, self.spoiled, self.done = set(), False, threading.Event()

    def run(self, endpoint, names, clocks):
        terms = {"simulated": True, "endpoint": endpoint}
        with (
            Client(CHANNELS, DT, name=names[0], oscillators=2, **terms) as first,
            Client(CHANNELS, DT, name=names[1], block=BLOCK, **terms) as second,
        ):
            for tick in count(BLOCK):
                if names[0] not in self.stalled:
                    x = on_cycle(tick * DT, [0, 0])
                    spoiled = self.spoiled and tick % 50 == 0
                    first.step(clocks[0] + tick * DT, x * math.nan if spoiled else x, 30)
                if names[1] not in self.stalled and tick % BLOCK == 0:
                    x = [on_cycle(DT * (tick + k), [0]) for k in range(1 - BLOCK, 1)]
                    second.step(clocks[1] + tick * DT, np.array(x), 30)
                if self.done.wait(0.01):
                    return


@contextmanager
def rig(endpoint, names=("a", "b"), clocks=(0, 0)):
    plants = Rig()
    thread = threading.Thread(target=plants.run, args=(endpoint, names, clocks))
    thread.start()
    try:
        yield plants
    finally:
        plants.done.set()
        thread.join()


@pytest.fixture(scope="module")
def daemon():
    with listening("serve", "stuart-landau") as daemon:
        yield daemon


@pytest.fixture(scope="module")
def monitor(daemon):
    with watching(daemon.endpoint) as monitor:
        yield monitor


def test_it_waits_for_a_daemon_and_claims_no_stimulus_before_the_start(page, tmp_path):
    endpoint = f"ipc://{tmp_path}/d"
    with watching(endpoint) as monitor:
        assert "Waiting" in monitor.process.stderr.readline()  # the first try has run out
        page.goto(monitor.endpoint)
        shown(page, "[data-state=waiting] #banner", f"Waiting for the daemon at {endpoint}")
        assert "`" not in page.inner_text("body")

        with listening("serve", "stuart-landau", "--bind", endpoint, "--start-at", 1e9):
            shown(page, "#changes", "The stimulus: off, as no plant is sending")
            with rig(endpoint):
                shown(page, "#changes", "The stimulus: waiting for its start")
                shown(page, "#latency-now", "µs")
                eventually(lambda: len(plotted(page, "stimulus", "data[0]")) > 5)
                assert plotted(page, "stimulus", "axes[1]._values")[0] == "-1"
                assert plotted(page, "stimulus", "axes[1]._values")[-1] == "1"
            shown(page, "#banner", "No plant is connected")
            assert page.inner_text("#latency-now") == ""
            assert plotted(page, "latency", "data[1].at(-1)") is None
            assert "phasesync_latency_seconds" not in metrics(monitor)
            assert "The stimulus: on" not in page.inner_text("#changes")
        shown(page, "[data-state=gone] #banner", "The daemon is gone. Waiting for")
        assert "`" not in page.inner_text("body")


def test_plants_in_phase_are_drawn_in_phase_though_one_sends_blocks(page, daemon, monitor):
    def in_phase_with_a_block_to_come():
        if len(rows := plotted(page, "signal", "data") or []) < 4:
            return False
        t, first, _, second = (np.array(row, float) for row in rows)
        known, drawn = np.isfinite(first), np.isfinite(second)
        if min(known.sum(), drawn.sum()) < 20 or t[drawn][-1] > -1.5 * DT:
            return False
        beside = np.interp(t[drawn], t[known], first[known])
        return np.abs(second[drawn] - beside)[-15:].max() < 0.05  # one tick off would be 0.26

    page.goto(monitor.endpoint)
    with rig(daemon.endpoint, clocks=(0, 1000.3)):
        assert eventually(in_phase_with_a_block_to_come)


@pytest.mark.parametrize(
    ("start", "origins", "expected"),
    [
        (1000, (0, 1000), (50, 1050)),
        (0, (None, None), (50, 50)),
        (-10, (None, None), (50, 30)),
        (1000, (0, None), (50, 1040)),
    ],
)
def test_the_present_is_one_moment_on_each_plant_s_clock(start, origins, expected):
    def trace(plant, end, origin):
        about = {"plant": plant, "oscillators": 1, "channels": ["V"], "inputs": ["I"], "period": 60}
        samples = {
            "dt": 1,
            "block": 6,
            "t": [end],
            "samples": [30],
            "x": bytes(120),
            "u": bytes(120),
        }
        return Trace(about | samples | {"origin": origin}, None)

    times = present_times([trace("a", 50, origins[0]), trace("b", start + 40, origins[1])])
    assert (times["a"], times["b"]) == expected


def test_what_the_reader_chose_outlasts_a_stall_and_a_restart(page, daemon, monitor):
    def drawing(lines):
        eventually(lambda: plotted(page, "signal", "series.length") == 1 + lines)
        assert page.input_value("#channel") == page.input_value("#input") == "x2"
        assert plotted(page, "signal", "axes[1].label") == "x2"

    page.goto(monitor.endpoint)
    with rig(daemon.endpoint) as plants:
        page.select_option("#channel", "x2")
        page.select_option("#input", "x2")
        eventually(lambda: plotted(page, "signal", "axes[1].label") == "x2")
        page.locator("#signal button", has_text="a:1").press("Enter")
        drawing(2)
        plants.stalled = {"a", "b"}
        drawing(0)
        shown(page, "#goal-now", "no plant is sending")
        plants.stalled = set()
        drawing(2)
        assert page.locator(":focus").inner_text() == "a:1"
    shown(page, "#banner", "No plant is connected")
    with rig(daemon.endpoint):
        drawing(2)


def test_a_fault_that_keeps_coming_takes_one_line_and_leaves_the_pause(page, daemon, monitor):
    page.goto(monitor.endpoint)
    with (
        rig(daemon.endpoint, ("flaky", "b")) as plants,
        closing(Connection(daemon.endpoint)) as operator,
    ):
        for paused, words in [(True, "The stimulus is paused"), (False, "Live")]:
            operator.ask({"type": "set", "paused": paused}, 30)
            shown(page, "#banner", words)
        plants.spoiled = True
        page.wait_for_function("() => /NaN.*[(][3-9] times/.test(changes.innerText)")
        assert page.locator("#changes tr", has_text="NaN").count() == 1
        assert page.locator("#changes tr", has_text="The stimulus: paused").count() == 1


COLOURS_OF = """selector => [...document.querySelectorAll(`${selector} .swatch`)].map(
  (mark) => [mark.parentElement.innerText, getComputedStyle(mark).borderTopColor])"""
HAS_DOT = """colour => {
  const wanted = colour.match(/\\d+/g);
  const { data } = circle.getContext("2d").getImageData(0, 0, circle.width, circle.height);
  return data.some((_, k) => k % 4 == 0 && wanted.every((v, c) => Math.abs(data[k + c] - v) < 4));
}"""


def test_a_plant_has_one_colour_in_every_panel_and_keeps_it(page, daemon, monitor):
    view_once(monitor, lambda view: not view["plants"])
    page.goto(monitor.endpoint)
    with rig(daemon.endpoint) as plants:
        eventually(lambda: plotted(page, "stimulus", "series.length") == 4)
        own = dict(page.evaluate(COLOURS_OF, "#plants"))
        assert own["a"] != own["b"]
        legend = {"a:0": own["a"], "a:1": own["a"], "b": own["b"]}
        assert dict(page.evaluate(COLOURS_OF, "#signal")) == legend
        assert dict(page.evaluate(COLOURS_OF, "#stimulus")) == legend
        assert not {*own.values()} & {*dict(page.evaluate(COLOURS_OF, "#latency")).values()}

        plants.stalled = {"a"}
        shown(page, "#plants", "silent")
        eventually(lambda: page.evaluate(HAS_DOT, own["b"]))
        assert not page.evaluate(HAS_DOT, own["a"])
        assert dict(page.evaluate(COLOURS_OF, "#signal")) == legend


# Text that lies outside its panel, and words that are split though a line could hold them.
SPOILED_TEXT = """() => {
  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  const spoiled = [];
  while (texts.nextNode()) {
    const text = texts.currentNode, parent = text.parentElement;
    const room = parent.closest("button, .scrolls, section, header")?.getBoundingClientRect();
    for (const { 0: word, index } of text.data.matchAll(/\\w+/g)) {
      const range = new Range();
      range.setStart(text, index);
      range.setEnd(text, index + word.length);
      const parts = [...range.getClientRects()];
      const outside = parts.some((part) => part.right > Math.min(room.right, innerWidth) + 1);
      if (outside || (parts.length > 1 && word.length < 20)) spoiled.push(word);
    }
  }
  return spoiled;
}"""
FOCUS = """() => {
  const focused = document.activeElement, { top, left } = focused.getBoundingClientRect();
  const covered = document.elementFromPoint(left + 2, top + 2)?.closest("header");
  return [focused.innerText, Boolean(covered) && focused != document.body];
}"""


def test_it_can_be_read_and_reached_by_keyboard_at_any_width(page, daemon, monitor):
    names = LONG + "1", LONG + "2"
    page.goto(monitor.endpoint)
    with rig(daemon.endpoint, names) as plants:
        eventually(lambda: plotted(page, "signal", "series.length") == 4)
        plants.stalled = {names[1]}
        shown(page, "#plants", "silent, and out of the coupling")
        shown(page, "#stimulus .legend", names[1])
        for width in (320, 390, 700, 920, 1280):
            page.set_viewport_size({"width": width, "height": 500})
            page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
            assert page.evaluate(SPOILED_TEXT) == []

            page.get_by_role("region", name="Changes").focus()
            reached = []
            while not page.locator("#turning:focus").count():
                page.keyboard.press("Shift+Tab")
                text, covered = page.evaluate(FOCUS)
                assert not covered
                reached.append(text)
            assert {f"{names[0]}:0", f"{names[0]}:1", names[1], "p99"} <= {*reached}
