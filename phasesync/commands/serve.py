import secrets
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.errors import PhasesyncError, require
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

if TYPE_CHECKING:
    from controller.control.controller import ControlLoop

PHASE_ONLY = (
    "{} has not learned what a stimulus does, so it serves the phase alone, and every command is "
    "zero. For pulses at a phase, add a [pulses] table to --config. For other control, record with "
    "`phasesync probe` and train on that."
)
NO_OPERATOR = (
    "{0} holds no operator.key, so nobody can pause this daemon. Run `phasesync keys {0}`, "
    "and restart."
)


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _say_law(controller: "ControlLoop") -> None:
    from controller.control.law.tuning import cycles_to_lock

    gain, model = controller.gain, controller.models[controller.settings.model]
    if pulses := controller.settings.pulses:
        at = f"the {pulses.at}" if isinstance(pulses.at, str) else f"{pulses.at:g} rad"
        counts = {pulses.halves(own.actuator) for own, _ in controller.setups.all}
        halves = "then the opposite" if 2 in counts else "with no second half to balance it"
        halves += " where the polarity has both signs" * (len(counts) > 1)
        _say(f"Pulses at {at}: {pulses.amplitude:g} for {pulses.width:g}, {halves}.")
    elif controller.drives and gain and controller.of_amplitude:
        cycles = float(f"{1 / (gain * model.period):.2g}")
        _say(
            f"The gain is {gain:.3g}. By itself it would change the amplitude by a factor of e in "
            f"about {cycles:g} cycles, or more where a limit acts."
        )
    elif controller.drives and gain:
        cycles = float(f"{cycles_to_lock(gain, model.omega):.2g}")
        tuned = ", to start with" * controller.tuner.on
        _say(
            f"The gain is {gain:.3g}{tuned}. A pair that starts a quarter of a cycle apart will "
            f"take about {cycles:g} cycles to lock, or more where a limit acts."
        )


def _say_limits(controller: "ControlLoop") -> None:
    setups = controller.setups
    for name, (own, actuation) in {**setups.tables, "": setups.others()}.items():
        if actuation.drives or own.pulses:
            whose = f" for {name!r}" if name else " for other plants" * bool(setups.tables)
            size = "lifted" if own.limit is None else f"{own.limit:.4g}"
            _say(f"The limit{whose} is {size}, on {', '.join(actuation.inputs):.200}.")


def _learning(model: str | None, folder: Path | None, band: str | None) -> dict[str, Any] | None:
    """Refuses now what would otherwise fail only after a probe."""
    if (model is None) == (folder is None):
        raise PhasesyncError("Give either a MODEL, or --learn FOLDER to learn one for each plant.")
    if folder is None:
        if band:
            raise PhasesyncError("--band goes with --learn. A model has its band already.")
        return None
    require("torch", "train", "--learn")
    if band is not None:
        from trainer.rhythm.passband import parse_band

        parse_band(band)
    return {"seed": secrets.randbits(32), "band": band}


def _make_folder(folder: Path) -> None:
    from controller.storage.outputs import cannot_write

    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise cannot_write(folder, error) from None


def command(
    context: typer.Context,
    model: Annotated[
        str | None, typer.Argument(help="A model folder or a shipped name. --learn needs none.")
    ] = None,
    learn: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Probe each plant, train its model here, and then control it."
        ),
    ] = None,
    band: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH", help="With --learn: the rhythm lies at these frequencies."
        ),
    ] = None,
    bind: Bind = DEFAULT_ENDPOINT,
    gain: Annotated[
        float | None,
        typer.Option(help="The coupling strength ε, per model time. Default: tuned, from 0.08 ω."),
    ] = None,
    target: Annotated[
        str | None,
        typer.Option(help="A pattern of phases, or suppress or boost. Default: in-phase."),
    ] = None,
    lockstep: Annotated[
        int | None, typer.Option(help="Wait for a state from this many plants, then answer all.")
    ] = None,
    lockstep_timeout: Annotated[
        float | None, typer.Option(help="Seconds that a round waits for a plant. Default: 10.")
    ] = None,
    actuate: Annotated[
        str | None, typer.Option(help="Drive only these channels, as in V or V,m.")
    ] = None,
    limit: Annotated[
        float | None,
        typer.Option(help="The largest size of a command, or inf. Default: from the model."),
    ] = None,
    polarity: Polarity = None,
    on_off: OnOff = False,
    balanced: Balanced = False,
    electrode: Electrode = None,
    fastest: Annotated[
        bool, typer.Option("--fastest", help="Reach the pattern as fast as --limit allows.")
    ] = False,
    clock_frequency: Annotated[
        float | None, typer.Option(help="Follow a clock of so many cycles a unit of model time.")
    ] = None,
    max_uncertainty: Annotated[
        float | None,
        typer.Option(help="Command zero while a phase is less sure than this, in radians."),
    ] = None,
    delay: Annotated[
        float | None, typer.Option(help="From a state to its stimulus, in model time.")
    ] = None,
    start_at: Annotated[
        float | None, typer.Option(help="Command zero until a plant's clock reaches this.")
    ] = None,
    paused: Annotated[
        bool, typer.Option("--paused", help="Command zero until `status --resume`.")
    ] = False,
    hybrid: Annotated[
        bool, typer.Option("--hybrid", help="Let simulated plants meet real ones.")
    ] = False,
    config: Annotated[
        Path | None, typer.Option(help="A TOML file of settings. Options override it.")
    ] = None,
    record: Annotated[
        Path | None,
        typer.Option(help="Log every state, command and change to this file, for `replay`."),
    ] = None,
    overwrite: Overwrite = False,
    keys: Keys = None,
    insecure: Insecure = False,
    busy_poll: Annotated[
        bool, typer.Option("--busy-poll", help="Poll without sleeping. Takes a whole core.")
    ] = False,
    cpu: Annotated[str | None, typer.Option(help="Run only on these CPUs, as in 2,3.")] = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Ask for real-time priority.")
    ] = False,
) -> None:
    """Run the daemon: read the plants' phases, and command the stimulus that couples them."""
    from controller.compiled import announcing
    from controller.control.config import load_settings
    from controller.control.controller import ControlLoop
    from controller.daemon.listener import Listener
    from controller.daemon.lockstep import Lockstep
    from controller.daemon.log import background_log
    from controller.daemon.server import Server
    from controller.daemon.telemetry import Telemetry
    from controller.learn.jobs import LearningJobs
    from controller.learn.learner import Learner
    from controller.model.folder import find_folder
    from controller.runlog.recorder import Recorder
    from controller.storage.outputs import as_log, claim
    from controller.system import check_busy_priority, pin_to, raise_priority
    from controller.wire.keys import key_files
    from phasesync.cli.training_process import training_process

    options = {
        "model": model,
        "learn": _learning(model, learn, band),
        "gain": gain,
        "target": target,
        "lockstep": lockstep,
        "lockstep_timeout": lockstep_timeout,
        "actuate": input_names(actuate),
        "limit": limit,
        **actuator_keys(polarity, on_off, balanced, electrode),
        "fastest": fastest or None,
        "clock_frequency": clock_frequency,
        "max_uncertainty": max_uncertainty,
        "delay": delay,
        "start_at": start_at,
        "paused": paused or None,
        "hybrid": hybrid or None,
    }
    if busy_poll and realtime:
        check_busy_priority()
    settings = load_settings(config, options)
    listener = Listener(bind, keys, insecure)
    with announcing():
        controller = Learner(settings) if learn else ControlLoop(settings)
        reads = [config, *key_files(keys), *map(find_folder, controller.models)]
        context.with_resource(claim([record], reads, overwrite, as_log))
        controller.compile()
    if learn:
        _make_folder(learn)
        _say(f"Each plant is probed, and then controlled. Its model and dataset go to {learn}.")
    else:
        _say_law(controller)
        _say_limits(controller)
    if controller.paused:
        _say("The stimulus is off until `phasesync status --resume`.")
    for name in controller.phase_only_models():
        warn(PHASE_ONLY.format(name))
    if cpu is not None:
        pin_to(cpu)
    if realtime and (warning := raise_priority()):
        warn(warning)
    rounds = Lockstep(settings.lockstep, settings.lockstep_timeout) if settings.lockstep else None
    with background_log(), listener, ExitStack() as stack:
        if not listener.can_be_paused:
            warn(NO_OPERATOR.format(keys))
        telemetry = Telemetry()
        server = Server(
            listener, controller, lockstep=rounds, taps=[telemetry], busy_poll=busy_poll
        )
        if learn and isinstance(controller, Learner):
            jobs = LearningJobs(controller, learn, partial(training_process, band=band))
            server.taps.append(stack.enter_context(jobs))
            server.stored_lesson = jobs.stored_lesson
        server.requests["watch"] = telemetry.subscribe
        if record:
            server.taps.append(stack.enter_context(Recorder(record, controller)))
        server.run(
            lambda: print(f"Serving {model or 'what it learns'} on {listener.endpoint}", flush=True)
        )
