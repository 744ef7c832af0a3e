import signal
import threading
from contextlib import closing
from typing import Annotated

import typer

from controller.errors import PhasesyncError, require
from controller.system import STOP_SIGNALS
from controller.wire.endpoints import DEFAULT_ENDPOINT
from phasesync.cli.plant_options import names
from phasesync.cli.wire_options import Connect, Key


def _require_liblsl() -> None:
    require("pylsl", "lsl", "The Lab Streaming Layer bridge")
    try:
        import pylsl  # noqa: F401
    except RuntimeError as error:
        raise PhasesyncError(
            "pylsl cannot load its library, liblsl. Install that, or name its file in PYLSL_LIB."
        ) from error


def command(
    stream: Annotated[str, typer.Argument(help="The name of the stream to read.")],
    columns: Annotated[
        str,
        typer.Option(
            help="The channels to read, by label or by place from 1. label:4 or place:4 says which."
        ),
    ] = "",
    channels: Annotated[
        str,
        typer.Option(
            help="The model's names for one oscillator's channels. Further columns are further "
            "oscillators. Default: the stream's labels."
        ),
    ] = "",
    time_unit: Annotated[str, typer.Option(help="The model's unit of time: s or ms.")] = "s",
    scale: Annotated[float, typer.Option(help="Multiply by this, as by 1000 for V to mV.")] = 1.0,
    decimate: Annotated[int, typer.Option(min=1, help="Send the mean of this many samples.")] = 1,
    horizon: Annotated[
        int,
        typer.Option(
            min=0,
            show_default=False,
            help="Plan this many samples ahead, and publish as NAME-plan. Default: enough for the "
            "stream's latency and chunks, as NAME-stimulus.",
        ),
    ] = 0,
    timeout: Annotated[
        float,
        typer.Option(min=0.1, max=86_400, help="Seconds to wait for the stream and the daemon."),
    ] = 10.0,
    connect: Connect = DEFAULT_ENDPOINT,
    key: Key = None,
) -> None:
    """Read a Lab Streaming Layer stream as a plant, and publish its phase and stimulus."""
    _require_liblsl()
    from controller.client.remote import Client
    from controller.daemon.log import background_log
    from controller.lsl.bridge import Bridge, Conversion, measure_pace
    from controller.lsl.outlets import Outlets
    from controller.lsl.source import Source

    conversion = Conversion(names(channels), time_unit, scale, decimate)
    with background_log():
        source = Source(stream, names(columns), timeout)
        bridge = Bridge(source, measure_pace(source, timeout), conversion)
        client = Client(
            bridge.channels,
            bridge.dt,
            oscillators=bridge.oscillators,
            name=stream,
            endpoint=connect,
            key=key,
            timeout=timeout,
            block=bridge.block,
            horizon=horizon or bridge.horizon,
            speed=bridge.speed,
        )
        stimulus = "plan" if horizon else "stimulus", bridge.oscillators, client.inputs
        with client, closing(Outlets(stream, *stimulus, client.horizon)) as outlets:
            if client.lockstep:
                raise PhasesyncError("A stream cannot wait for others. Serve without --lockstep.")
            stop = threading.Event()
            for number in STOP_SIGNALS:
                signal.signal(number, lambda *_: stop.set())
            units = sorted({unit for unit in source.units if unit}) or "no stated unit"
            print(
                f"Reading {source.labels!s:.200} in {units!s:.100} every {bridge.dt:.6g} "
                f"{time_unit}, and planning {client.horizon} samples ahead. "
                f"Publishing {' and '.join(outlets.names)}",
                flush=True,
            )
            bridge.run(client, outlets, stop.is_set)
