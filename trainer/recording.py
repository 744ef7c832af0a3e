"""A recording as the trainer sees it, whatever file it came from."""

from dataclasses import dataclass, field

from controller.arrays import Array


@dataclass(frozen=True)
class Recording:
    """Evenly sampled, finite trajectories. Nothing is continuous from one to the next."""

    trajectories: list[Array]  # each [samples, channels], in the data's own units
    dt: float
    channels: list[str]
    units: list[str] = field(default_factory=list)  # one a channel, "" where unknown
    stimuli: list[Array] = field(default_factory=list)  # each [samples, inputs], held k to k+1
    inputs: list[str] = field(default_factory=list)
    name: str = "the recording"  # what messages call it
    warnings: list[str] = field(default_factory=list)  # what was dropped or mended
