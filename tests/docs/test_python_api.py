"""docs/python.md lists the public API as the code has it: no more and no less."""

import inspect
import re

import pytest

import phasesync
from phasesync.keywords import Reading
from tests.controller.raw import listening
from tests.docs.pages import ROOT, follow

PAGE = ROOT / "docs/python.md"
STATE = (["V", "m", "h", "n"], 0.1)


def listed(section, heading="Name"):
    """The code in the first column of a section's table, by name."""
    text = PAGE.read_text("utf-8").split(f"\n## {section}\n")[1].split("\n## ")[0]
    table = text.split(f"| {heading} |")[1].split("\n\n")[0]
    cells = "".join(re.findall(r"^\| (.*?) \|", table, re.MULTILINE))
    return {code.split("(")[0]: code for code in re.findall("`(.*?)`", cells)}


def as_written(name, thing):
    if not callable(thing) or thing in (phasesync.Model, phasesync.PhasesyncError):
        return name  # which nobody calls
    signature = inspect.signature(getattr(thing, "__wrapped__", thing))
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return f"{name}{inspect.Signature([p for p in bare if p.name != 'self'])}"


def members(thing):
    return {name: as_written(name, getattr(thing, name)) for name in dir(thing) if name[0] != "_"}


def test_the_package():
    assert listed("phasesync") == members(phasesync) | {"__version__": "__version__"}
    assert members(phasesync).keys() == set(phasesync.__all__)


def test_the_reading_keywords():
    assert listed("Reading", "Keyword").keys() == Reading.__annotations__.keys()


def test_a_model():
    assert listed("Model") == members(phasesync.load("hodgkin-huxley"))


def test_a_client():
    with (
        listening("serve", "hodgkin-huxley") as daemon,
        phasesync.Client(*STATE, endpoint=daemon.endpoint) as client,
    ):
        assert listed("Client") == members(client)


def test_a_controller():
    controller = phasesync.Controller("hodgkin-huxley", *STATE)
    assert listed("Client") | listed("Controller") == members(controller)


@pytest.mark.parametrize("name", ["Client", "Controller"])
def test_every_argument_is_explained(name):
    arguments = inspect.signature(getattr(phasesync, name)).parameters
    assert listed(name, "Argument").keys() == arguments.keys()


def test_the_example_finds_the_period(tmp_path):
    (printed,) = follow(PAGE, tmp_path)
    assert float(printed.split()[0]) == pytest.approx(1, rel=0.01)
    assert (tmp_path / "phase.png").exists()
    assert (tmp_path / "pulse" / "model.json").exists()
