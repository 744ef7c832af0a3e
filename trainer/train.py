"""Train a model: check the request and the data, choose the recipe, fit, and export.

PyTorch is imported only once the data has been accepted, so that a refusal is quick.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import TYPE_CHECKING

from controller.errors import PhasesyncError, option, require
from controller.model.manifest import Manifest
from controller.model.runtime import Model
from trainer.obstacles import POOR_PHASE, Cause, Obstacle
from trainer.progress import Progress, part, silent
from trainer.recording import Recording
from trainer.rhythm.finding import choose_rhythm
from trainer.rhythm.result import Rhythm

if TYPE_CHECKING:
    import torch

    from trainer.autoencoder import Autoencoder
    from trainer.response.lag import GivenLag

RECIPES = ("default", "paper")
MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class Training:
    seed: int = 0
    amplitudes: int = 1
    device: str = "cpu"
    recipe: str = "default"
    epochs: int | None = None
    max_steps: int | None = None
    period: float | None = None  # of the rhythm to follow, where there are several
    band: str | Sequence[float] | None = None  # of a rhythm that may wax, wane and stop
    lag: "GivenLag" = None  # of the stimulus; found from the data unless given

    def __post_init__(self) -> None:
        if self.recipe not in RECIPES:
            raise PhasesyncError(f"There is no recipe '{self.recipe}'. Use default or paper.")
        if not 0 <= self.seed <= MAX_SEED:
            raise PhasesyncError(f"The seed must be from 0 to {MAX_SEED}, and is {self.seed}.")
        if self.amplitudes < 1:
            raise PhasesyncError(f"Ask for 1 or more amplitudes, not {self.amplitudes}.")
        if self.amplitudes > 1 and (self.band is not None or self.recipe == "paper"):
            which = "The paper's recipe" if self.band is None else option("band")
            raise PhasesyncError(f"{which} has one amplitude. Leave out {option('amplitudes')}.")
        if self.recipe != "paper" and (self.epochs, self.max_steps) != (None, None):
            raise PhasesyncError("--epochs and --max-steps belong to --recipe paper. Add that.")
        if self.band is not None and self.recipe == "paper":
            raise PhasesyncError(f"{option('band')} has one recipe. Leave out --recipe.")
        if self.lag is not None and (self.band is not None or self.recipe == "paper"):
            raise PhasesyncError(
                f"A band's model, and the paper's recipe, keep no lag. Leave out {option('lag')}, "
                "and give that time to `probe` and `serve` as --delay."
            )


def _fit_default(
    recording: Recording,
    rhythm: Rhythm,
    training: Training,
    device: "torch.device",
    progress: Progress,
) -> tuple["Autoencoder", Manifest]:
    """Z comes from a recorded stimulus, or from the dynamics, or else the phase stands alone."""
    from trainer.causal.window.fit import fit_window_model
    from trainer.state.dynamics import learn_dynamics
    from trainer.state.fit import fit_state_model

    seed, amplitudes = training.seed, training.amplitudes
    if recording.stimuli:
        return fit_window_model(recording, rhythm, seed, device, progress, lag=training.lag)
    outcome = learn_dynamics(recording, rhythm, amplitudes, seed, device, part(progress, 0, 0.45))
    if not isinstance(outcome, Obstacle):
        autoencoder, manifest = fit_state_model(
            recording, outcome, amplitudes, part(progress, 0.5, 1)
        )
        drift = manifest.quality["phase_drift"]
        if drift < POOR_PHASE or outcome.fit.dynamic_noise.any():
            return autoencoder, manifest
        outcome = Obstacle(Cause.UNEVEN_PHASE, drift, POOR_PHASE)
    autoencoder, manifest = fit_window_model(
        recording, rhythm, seed, device, progress, not outcome.needs_window, outcome.of_the_fit
    )
    return autoencoder, outcome.noted_in(manifest)


def _fit(
    recording: Recording, rhythm: Rhythm, training: Training, progress: Progress
) -> tuple["Autoencoder", Manifest]:
    from trainer.causal.band.fit import fit_band_model
    from trainer.causal.band.inputs import fit_driven_band_model
    from trainer.device import find_device, one_thread, seeded
    from trainer.paper.fit import fit_paper_model

    device = find_device(training.device)
    with seeded(training.seed):
        if training.recipe == "paper":
            limits = training.epochs, training.max_steps
            return fit_paper_model(recording, rhythm, training.seed, *limits, device, progress)
        with one_thread():
            if rhythm.band:
                fit = fit_driven_band_model if recording.inputs else fit_band_model
                return fit(recording, rhythm, progress)
            return _fit_default(recording, rhythm, training, device, progress)


def _described(
    manifest: Manifest, recording: Recording, rhythm: Rhythm, training: Training
) -> Manifest:
    """Add what every recipe has in common."""
    warnings = [*rhythm.warnings, *manifest.warnings]
    if len(manifest.decay_rates) < training.amplitudes:
        warnings.append(
            f"The model has {len(manifest.decay_rates)} of the {training.amplitudes} amplitudes "
            "asked for, as the data does not show how more of them decay."
        )
    account = {
        "recipe": training.recipe,
        "seed": training.seed,
        "trajectories": len(recording.trajectories),
        "trajectories_left_out": len(rhythm.strays),
        "samples": sum(map(len, recording.trajectories)),
        "cycles": int(rhythm.cycles),
        "dt": recording.dt,
        "time_unit": recording.time_unit,
        **manifest.training,
        "versions": {library: version(library) for library in ("phasesync", "torch")},
    }
    return replace(manifest, units=recording.units, training=account, warnings=warnings)


def train(recording: Recording, training: Training, progress: Progress = silent) -> Model:
    channels = len(recording.channels)
    if training.amplitudes > max(channels - 1, 1):
        raise PhasesyncError(
            f"{channels} channels hold a phase and at most {max(channels - 1, 1)} amplitudes, "
            f"not {training.amplitudes}. Ask for fewer."
        )
    if training.lag is not None:  # so that a wrong one is refused at once
        from trainer.response.lag import given_lags

        given_lags(training.lag, recording)
    progress("Finding the rhythm", 0)
    rhythm = choose_rhythm(recording, training.period, training.band)
    rhythm.require_trainable()
    for library in ("torch", "onnx"):
        require(library, "train", "Training")
    from trainer.export import export

    autoencoder, manifest = _fit(recording, rhythm, training, part(progress, 0.03, 0.98))
    progress("Exporting", 0.98)
    return export(autoencoder, _described(manifest, recording, rhythm, training))
