"""People check their electrodes while no stimulus is given, so a fault must show then too."""

import json
import threading
from contextlib import contextmanager
from itertools import count

import pytest

from controller.client.remote import Client
from controller.model.folder import write_folder
from tests.controller.raw import listening
from tests.controller.runlog.scripted import CHANNELS, DT, eventually, on_cycle
from tests.controller.sine_model import sine_model
from tests.phasesync.monitor.test_monitor import fetch, view_once, watching


@contextmanager
def rig(endpoint):
    """Yields an event that takes the electrode off x2, and the statuses that the plant has had."""
    done, off, statuses = threading.Event(), threading.Event(), set()

    def run():
        with Client(CHANNELS, DT, simulated=True, name="rig", endpoint=endpoint) as client:
            for tick in count():
                client.step(tick * DT, on_cycle(tick * DT, [0]) * [1, not off.is_set()], 30)
                statuses.add(client.status)
                if done.wait(0.002):
                    return

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield off, statuses
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize(
    ("options", "halt", "banner"),
    [(["--paused"], "paused", "paused"), (["--start-at", 1e9], "not_started", "waiting")],
)
def test_a_faulty_electrode_shows_everywhere_but_on_the_wire(cli, page, options, halt, banner):
    with (
        listening("serve", "stuart-landau", *options) as daemon,
        watching(daemon.endpoint) as monitor,
        rig(daemon.endpoint) as (off, statuses),
    ):
        page.goto(monitor.endpoint)
        page.locator("#plants", has_text="the stimulus").wait_for()
        assert banner in page.locator("#banner").inner_text()
        assert page.locator("body").get_attribute("data-state") == "attention"
        assert page.locator("#plants .fault").count() == 0

        off.set()
        page.locator("#plants .fault", has_text="(channel x2)").wait_for()
        page.locator("#banner", has_text="1 plant at fault").wait_for()
        for status in (halt, "channel_stuck"):
            assert f'{{plant="rig",status="{status}"}} 1' in fetch(monitor, "/metrics")[1]
        [plant] = json.loads(cli("status", "--connect", daemon.endpoint, "--json").stdout)["plants"]
        assert (plant["status"], plant["fault"]) == (halt, "channel_stuck")
        shown = cli("status", "--connect", daemon.endpoint).stdout
        assert f"{halt}, channel_stuck" in shown
        assert "electrode is off" in shown

        off.clear()
        eventually(lambda: page.locator("#plants .fault").count() == 0)
        daemon.process.terminate()
        assert "channel_stuck (a channel" in daemon.process.stderr.read()
        heard = statuses - {"no_command"}
    assert heard == {halt}


def test_the_page_is_live_only_while_the_gain_can_give_a_stimulus(cli):
    with (
        listening("serve", "stuart-landau") as daemon,
        watching(daemon.endpoint) as monitor,
        rig(daemon.endpoint),
    ):
        assert view_once(monitor, lambda view: view["state"] == "live")["headline"] == "Live"
        cli("status", "--connect", daemon.endpoint, "--gain", 0)
        assert view_once(monitor, lambda view: "gain of 0" in view["headline"])["state"] != "live"


def test_a_model_that_cannot_drive_is_named(tmp_path):
    model = sine_model(())
    write_folder(tmp_path / "m", model.manifest, model.graphs)
    with listening("serve", tmp_path / "m") as daemon, watching(daemon.endpoint) as monitor:
        assert view_once(monitor, lambda view: "phase alone" in view["headline"])["state"] != "live"
