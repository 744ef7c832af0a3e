"""Run a command in a process that is forked from one with the libraries already imported.

Importing them takes a second or two, which is most of what a short command costs.
"""

import multiprocessing
import os
import sys
from pathlib import Path
from subprocess import CompletedProcess
from tempfile import TemporaryDirectory

PRELOADED = [
    *("controller.model.runtime", "filelock", "matplotlib.figure", "numba", "pytest"),
    *("rich.progress", "scipy.integrate", "scipy.io", "scipy.signal", "torch", "typer"),
    "tests.preloaded",
]


def _main(arguments, environment, cwd, outputs):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    for descriptor, output in enumerate(outputs, 1):
        os.dup2(os.open(output, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    # The streams that it inherits may have been a file, and would try to seek in a pipe.
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False)
    sys.argv = ["phasesync", *arguments]
    from phasesync.cli.program import main

    main()


def start_forked(arguments, outputs, cwd=None):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    terms = arguments, dict(os.environ), cwd or os.getcwd(), outputs
    process = context.Process(target=_main, args=terms)
    process.start()
    return process


def run_forked(arguments, cwd=None):
    with TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = start_forked(arguments, outputs, cwd)
        try:
            process.join()
        finally:
            process.kill()
        return CompletedProcess(arguments, process.exitcode, *map(Path.read_text, outputs))
