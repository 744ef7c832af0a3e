"""What `inspect` reports about a recording."""

from dataclasses import asdict
from typing import Any

from trainer.readers.names import listing
from trainer.recording import Recording
from trainer.rhythm.hum import SECONDS
from trainer.rhythm.result import Rhythm


def summarize(recording: Recording, rhythm: Rhythm) -> dict[str, Any]:
    return {
        "channels": recording.channels,
        "units": recording.units,
        "inputs": recording.inputs,
        "trajectories": len(recording.trajectories),
        "samples": sum(map(len, recording.trajectories)),
        "dt": recording.dt,
        "time_unit": recording.time_unit,
        "period": rhythm.period,
        "cycles": rhythm.cycles,
        "variation": rhythm.variation,
        "rhythms": [asdict(found) for found in rhythm.found],
        "band": rhythm.band and list(rhythm.band),
        "peak_height": rhythm.peak_height,
        "trainable": rhythm.refusal is None,
        "warnings": recording.warnings + rhythm.warnings + [rhythm.refusal] * bool(rhythm.refusal),
    }


def _rate(recording: Recording) -> str:
    seconds = SECONDS.get(recording.time_unit)
    if seconds:
        return f"{1 / (recording.dt * seconds):.6g} Hz"
    return f"{1 / recording.dt:.6g} samples a unit of time"


def _trajectories(recording: Recording) -> str:
    lengths = [len(trajectory) for trajectory in recording.trajectories]
    each = " to ".join(f"{length:,}" for length in sorted({min(lengths), max(lengths)}))
    return f"{len(lengths):,}, of {each} samples"


def describe(recording: Recording, rhythm: Rhythm) -> str:
    unit = f" {recording.time_unit}".rstrip()
    units = zip(recording.channels, recording.units, strict=True)
    samples = sum(map(len, recording.trajectories))
    lines = {
        "Channels": listing(f"{name} ({unit})" if unit else name for name, unit in units),
        "Stimulus": listing(recording.inputs),
        "Step": f"{recording.dt:.6g}{unit} ({_rate(recording)})",
        "Trials": _trajectories(recording),
        "Samples": f"{samples:,}, lasting {samples * recording.dt:.6g}{unit}",
        "Period": "no rhythm found",
    }
    if rhythm.period:
        lines["Period"] = f"{rhythm.period:.5g}{unit} ({rhythm.period / recording.dt:.1f} samples)"
        lines["Cycles"] = f"{rhythm.cycles:,}"
    if rhythm.variation is not None:
        lines["Regularity"] = f"cycle lengths vary by {rhythm.variation:.1%}"
    if rhythm.band and rhythm.peak_height:
        lines["Band"] = (
            f"{rhythm.band[0]:g} to {rhythm.band[1]:g}, with a peak of "
            f"{rhythm.peak_height:.3g} times the background's power"
        )
    lines["Other rhythms"] = "; ".join(found.describe(recording) for found in rhythm.found[1:])
    lines["Training"] = (
        f"no: {' '.join(rhythm.refusal.split())}" if rhythm.refusal else "enough to train on"
    )
    return "\n".join(f"{label:<14}{text}" for label, text in lines.items() if text)
