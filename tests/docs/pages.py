"""The manual's pages, and a reader who types their examples."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

from controller.wire.connection import Connection
from phasesync.cli.processes import FREE_PORT, running_listener, running_module
from tests.controller.runlog.scripted import eventually

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page):
    """The language and the text of each fenced block."""
    return FENCE.findall(page.read_text("utf-8"))


def shell_lines(block):
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]


def run(command, folder):
    environment = {**os.environ, "MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def typed(*arguments, cwd):
    """Like the `cli` fixture, for use outside pytest."""
    command = [sys.executable, "-P", "-m", "phasesync", *arguments]
    return subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, text=True, check=True)


def wait_until_held(endpoint):
    with closing(Connection(endpoint)) as operator:
        eventually(lambda: operator.ask({"type": "status"}, 30)["goal"] == "held", 120)
    time.sleep(1)  # as a reader would, so that a picture shows it


def interrupt(process):
    process.send_signal(signal.SIGINT)
    assert process.wait() == 0


def follow(page, folder, cli=typed):
    """Run a page's examples in order. Returns what each block printed.

    `serve` and `probe` run as in a second terminal, until Ctrl-C after `simulate`. They take a free
    port, since on the default one the test could join a real daemon and pull on its oscillators.
    A `simulate` with no end runs on, and the goal is awaited before and after each `status`.
    """
    shutil.copytree(ROOT / "examples", folder / "examples")
    printed = []
    with ExitStack() as running:
        for language, text in blocks(page):
            output = run([sys.executable, "-P", "-c", text], folder) if language == "python" else ""
            for program, *arguments in shell_lines(text) if language == "sh" else []:
                assert program == "phasesync"
                if arguments[0] in ("serve", "probe"):
                    listener = running_listener(
                        program, *arguments, "--bind", FREE_PORT, cwd=folder
                    )
                    endpoint, daemon = running.enter_context(listener)
                elif arguments[0] == "simulate" and "--duration" in arguments:
                    output += cli(*arguments, "--connect", endpoint, cwd=folder).stdout
                    interrupt(daemon)
                elif arguments[0] == "simulate":
                    line = program, *arguments, "--connect", endpoint
                    plant = running.enter_context(running_module(*line, cwd=folder))
                elif arguments[0] == "status":
                    wait_until_held(endpoint)
                    output += cli(*arguments, "--connect", endpoint, cwd=folder).stdout
                    wait_until_held(endpoint)
                    interrupt(plant)
                    interrupt(daemon)
                else:
                    output += cli(*arguments, cwd=folder).stdout
            printed.append(output)
    return printed


def pictures(page):
    return re.findall(r"\]\(pictures/(\S+)\)", page.read_text("utf-8"))
