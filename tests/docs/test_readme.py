"""The README's ways to install agree with the Makefile, and its figures with the benchmarks."""

import re
import tomllib

from tests.docs.pages import ROOT, blocks, run, shell_lines

README = ROOT / "README.md"
WITH_MAKE, WITH_PIP = (shell_lines(text) for _, text in blocks(README)[:2])
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
FIGURE_ROW = r"^\| \[.*\]\((docs/benchmarks/.*?)\).*? \| (.*) \| .* \|$"
NUMBER = re.compile(r"\d[\d,.]*\d|\d")


def plan(command):
    """Only planned, since one of the targets is what runs this test."""
    return run([*command, "--dry-run", "--always-make"], ROOT)


def test_the_make_targets_do_what_their_comments_say():
    demo, test = map(plan, WITH_MAKE)
    assert "phasesync demo --train" in demo
    assert all(tool in test for tool in ("ruff", "mypy", "lint-imports", "pytest"))
    assert (ROOT / ".ci/run").read_text().split()[-2:] == WITH_MAKE[1]


def test_the_plain_commands_are_those_of_make():
    words = plan(WITH_MAKE[0]).replace('"', "").replace(".venv/bin/", "").split()
    from_checkout, *_, demo = WITH_PIP
    assert {*from_checkout, *demo} <= set(words)


def test_the_wheel_is_of_this_version():
    assert WITH_PIP[1][-1].startswith(f"phasesync-{PROJECT['version']}-")


def test_every_extra_is_named():
    extras = PROJECT["optional-dependencies"]
    assert extras.keys() <= set(re.findall(r"[`\[](\w+)[`\]]", README.read_text("utf-8")))


def test_each_headline_figure_stands_on_the_page_that_it_links_to():
    rows = re.findall(FIGURE_ROW, README.read_text("utf-8"), re.MULTILINE)
    assert rows
    for path, figures in rows:
        numbers = NUMBER.findall((ROOT / path).read_text("utf-8"))
        assert set(NUMBER.findall(figures)) <= set(numbers), figures
