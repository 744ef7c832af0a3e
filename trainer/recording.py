"""A recording as the trainer sees it, whatever file it came from."""

from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Array


@dataclass(frozen=True)
class Origin:
    """Where a trajectory lies in the files. Gaps cut one trial into several trajectories."""

    trial: int  # from 1, as --trials counts
    start: float  # time since the trial's first sample, as --start counts


@dataclass(frozen=True)
class Rows:
    """The chosen samples of one trial as the file has them, before any resampling."""

    trial: int
    times: Array  # [rows], since the trial's first sample
    zero: float  # what the file's own time column says at that first sample
    places: Array | None = None  # [rows]: which rows of a data frame they are, from 0
    label: float | None = None  # the number that the file's trial column gives it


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
    time_unit: str = ""  # "" where the file does not say
    origins: list[Origin] = field(default_factory=list)  # one a trajectory
    rows: list[Rows] = field(default_factory=list)  # one a trial
    input_units: list[str] = field(default_factory=list)  # like `units`

    def origin(self, trajectory: int) -> Origin:
        """Trajectories that were not read from anywhere are each a whole trial."""
        return self.origins[trajectory] if self.origins else Origin(trajectory + 1, 0.0)

    @property
    def trials(self) -> Array:
        """The trial that each trajectory is from."""
        return np.array([self.origin(k).trial for k in range(len(self.trajectories))])

    def place(self, trajectory: int, sample: float) -> tuple[int, float]:
        """A sample's trial, and its time there."""
        origin = self.origin(trajectory)
        return int(origin.trial), float(origin.start + sample * self.dt)
