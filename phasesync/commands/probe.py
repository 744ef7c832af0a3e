import signal
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import PhasesyncError
from controller.system import STOP_SIGNALS
from controller.wire.endpoints import DEFAULT_ENDPOINT
from phasesync.cli.actuator_options import (
    Balanced,
    Electrode,
    OnOff,
    Polarity,
    actuator_keys,
    input_names,
)
from phasesync.cli.console import Overwrite, warn
from phasesync.cli.wire_options import Bind, Insecure, Keys


def command(
    context: typer.Context,
    out: Annotated[Path, typer.Option("--out", "-o", help="The dataset to write, an .npz file.")],
    amplitude: Annotated[
        float | None,
        typer.Option(
            help="The stimulus's peak, in the unit in which the plant takes u. "
            "Default: chosen from the data, up to --limit. One of the two is needed."
        ),
    ] = None,
    hold: Annotated[
        float | None,
        typer.Option(help="How long each value lasts, in model time. Default: 1/25 of a period."),
    ] = None,
    cycles: Annotated[
        int | None,
        typer.Option(
            help="Stop after this many cycles of each oscillator. "
            "Default: once Z is known to 10%, after 500 to 3,600 in all."
        ),
    ] = None,
    actuate: Annotated[
        str | None, typer.Option(help="The inputs to drive, as in V. Default: every channel.")
    ] = None,
    limit: Annotated[float | None, typer.Option(help="The largest size of a command.")] = None,
    polarity: Polarity = None,
    on_off: OnOff = False,
    balanced: Balanced = False,
    electrode: Electrode = None,
    delay: Annotated[
        float | None, typer.Option(help="From a state to its stimulus, in model time.")
    ] = None,
    lockstep: Annotated[
        int | None, typer.Option(help="Wait for a state from this many plants, then answer all.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="A settings file of `serve`, for its limits and actuator.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the stimulus repeatable.")] = None,
    overwrite: Overwrite = False,
    bind: Bind = DEFAULT_ENDPOINT,
    keys: Keys = None,
    insecure: Insecure = False,
) -> None:
    """Stand where the daemon would, give a small random stimulus, and record a dataset."""
    from controller.compiled import announcing
    from controller.control.config import load_settings
    from controller.daemon.listener import Listener
    from controller.daemon.lockstep import Lockstep
    from controller.daemon.log import background_log
    from controller.daemon.server import Server
    from controller.daemon.telemetry import Telemetry
    from controller.probe.probe import Probe
    from controller.probe.recording import ProbeRecorder
    from controller.probe.subject import Stimulation
    from controller.storage.csv_file import check_suffix
    from controller.storage.dataset import DATASET
    from controller.storage.outputs import claim
    from controller.wire.keys import key_files

    inputs = input_names(actuate)
    options = {"actuate": inputs, "limit": limit, "delay": delay, "lockstep": lockstep}
    options |= actuator_keys(polarity, on_off, balanced, electrode)
    stimulation = Stimulation(amplitude, hold, cycles, seed)
    settings = load_settings(config, options, sized=amplitude is not None)
    probe = Probe(settings, stimulation)
    check_suffix(out, DATASET)
    context.with_resource(claim([out], [config, *key_files(keys)], overwrite))
    listener = Listener(bind, keys, insecure)
    with announcing():
        probe.compile()
    rounds = Lockstep(settings.lockstep, settings.lockstep_timeout) if settings.lockstep else None
    recorder = ProbeRecorder(out, probe)
    with background_log(), listener:
        telemetry = Telemetry()
        server = Server(listener, probe, lockstep=rounds, taps=[recorder, telemetry])
        server.requests["watch"] = telemetry.subscribe
        # These handlers outlast the loop, so that no signal can cut the saving short.
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: server.stop())
        with recorder:
            server.run(lambda: print(f"Probing on {listener.endpoint}", flush=True))
    dataset = recorder.save()
    for warning in (*probe.warnings(), *dataset.warnings):
        warn(warning)
    print(f"Wrote {out}: {sum(map(len, dataset.x)):,} samples in {len(dataset.x):,} trials.")
    if recorder.damaged:
        raise PhasesyncError(f"Part of the run is missing from {out}, as it was changed on disk.")
