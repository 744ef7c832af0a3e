"""The README's ways to install agree with the Makefile, and its figures with the benchmarks."""

import re
import tomllib

from tests.docs.pages import ROOT, blocks, run, shell_lines

README = ROOT / "README.md"
WITH_MAKE, WITHOUT_MAKE = (shell_lines(text) for _, text in blocks(README)[1:3])


def plan(command):
    """Only planned, since one of the targets is what runs this test."""
    return run([*command, "--dry-run", "--always-make"], ROOT)


def test_the_make_targets_do_what_their_comments_say():
    demo, test = map(plan, WITH_MAKE)
    assert "phasesync demo --train" in demo
    assert all(tool in test for tool in ("ruff", "mypy", "lint-imports", "pytest"))
    assert (ROOT / ".ci/run").read_text().split()[-2:] == WITH_MAKE[1]


def test_the_plain_commands_are_those_of_make():
    words = plan(WITH_MAKE[0]).replace('"', "").split()
    assert {word for line in WITHOUT_MAKE for word in line} <= set(words)


def test_every_extra_is_named():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert extras.keys() <= set(re.findall(r"[`\[](\w+)[`\]]", README.read_text("utf-8")))


def test_each_headline_figure_stands_in_the_section_that_it_links_to():
    row = r"^\| \[.*\]\((.*)#(.*?)\).*? \| (.*) \| .* \|$"
    rows = re.findall(row, README.read_text("utf-8"), re.MULTILINE)
    assert rows
    for path, anchor, figures in rows:
        sections = re.split(r"\n#+ ", (ROOT / path).read_text("utf-8"))
        letters = [re.sub(r"\W", "", section.split("\n")[0]).lower() for section in sections]
        numbers = re.findall(r"\d[\d,.]*\d|\d", sections[letters.index(anchor.replace("-", ""))])
        assert set(re.findall(r"\d[\d,.]*\d|\d", figures)) <= set(numbers), anchor
