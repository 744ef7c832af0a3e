"""The README's commands and code run as they are shown, and the manual's links lead somewhere."""

import os
import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
# On the default port, the test could join somebody's real daemon and pull on its oscillators.
PRIVATE_ENDPOINT = f"""#!/bin/sh
case $1 in
    serve) set -- "$@" --bind ipc://readme.sock ;;
    simulate) set -- "$@" --connect ipc://readme.sock ;;
esac
exec "{sys.executable}" -P -m phasesync "$@"
"""


def run(command, folder):
    path = f"{folder}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def shell(containing, folder):
    (block,) = [text for kind, text in BLOCKS if kind == "sh" and containing in text]
    (folder / "phasesync").write_text(PRIVATE_ENDPOINT)
    (folder / "phasesync").chmod(0o755)
    return run(["bash", "-ec", f"trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{block}"], folder)


def test_every_block_has_a_test_here():
    assert [kind for kind, _ in BLOCKS] == ["sh", "sh", "python", "sh"]


def test_the_make_targets_do_what_their_comments_say():
    """Only planned, since one of them is what runs this test."""
    plans = [
        run(["make", "--dry-run", target], ROOT)
        for target in re.findall(r"^make (\w+)", BLOCKS[0][1], re.MULTILINE)
    ]
    assert "phasesync demo --train" in plans[0]
    assert all(tool in plans[1] for tool in ("ruff", "mypy", "lint-imports", "pytest"))


def test_a_recording_gets_its_phase(tmp_path):
    shell("phasesync train", tmp_path)
    rows = [line.split(",") for line in (tmp_path / "phases.csv").read_text().splitlines()]
    phases = [float(row[1]) for row in rows[1:] if row[1]]
    turns = sum(before - after > 3 for before, after in pairwise(phases))
    assert turns == pytest.approx(60, abs=3)


def test_the_python_example_finds_the_period(tmp_path):
    printed = run([sys.executable, "-c", BLOCKS[2][1]], tmp_path)
    assert float(printed.split()[0]) == pytest.approx(1, rel=0.01)
    assert (tmp_path / "cycle.png").exists()
    assert (tmp_path / "pulse" / "model.json").exists()


def test_the_loop_closes(tmp_path):
    printed = shell("phasesync serve", tmp_path)
    assert float(re.search(r"order parameter\D+([\d.]+)", printed)[1]) > 0.999


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/**/*.md"))],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links_lead_to_pages_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", words).lower().replace(" ", "-") for words in headings]
            assert anchor in slugs, f"{target}#{anchor}"
