"""The manual's pages, and a reader who types their examples."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from phasesync.cli.processes import FREE_PORT, running_listener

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


def follow(page, folder):
    """Run a page's examples in order. Returns what each block printed.

    `serve` runs as in a second terminal, until Ctrl-C after `simulate`. It takes a free port,
    since on the default one the test could join a real daemon and pull on its oscillators.
    """
    printed = []
    with ExitStack() as running:
        for language, text in blocks(page):
            output = run([sys.executable, "-P", "-c", text], folder) if language == "python" else ""
            for program, *arguments in shell_lines(text) if language == "sh" else []:
                assert program == "phasesync"
                command = [sys.executable, "-P", "-m", program, *arguments]
                if arguments[0] == "serve":
                    listener = running_listener(
                        program, *arguments, "--bind", FREE_PORT, cwd=folder
                    )
                    endpoint, daemon = running.enter_context(listener)
                elif arguments[0] == "simulate":
                    output += run([*command, "--connect", endpoint], folder)
                    daemon.send_signal(signal.SIGINT)
                    assert daemon.wait() == 0
                else:
                    output += run(command, folder)
            printed.append(output)
    return printed
