"""Fit a model to a recording by the paper's recipe."""

import math

import numpy as np
import torch

from controller.errors import PhasesyncError
from controller.model.manifest import Manifest
from trainer.autoencoder import Autoencoder, Standardize, as_tensor
from trainer.paper.descent import EPOCHS, HORIZON, Descent
from trainer.paper.networks import PaperNetworks, assemble
from trainer.progress import Progress, silent
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm
from trainer.state.orbit import OMEGA_TOLERANCE
from trainer.state.quality import calibrate, distance_limit, held_out_quality
from trainer.state.samples import Samples, samples_of

SHRINK_RANGE = (1e-6, 1 - 1e-6)  # nothing in the recipe keeps e^(λ Δt) between 0 and 1
MIN_TURN = 1e-9  # nor ω above 0
UNCHECKED = (
    "The paper's recipe does not check whether the data fixes the sensitivity or the decay rate, "
    "so both are marked as not fixed. The default recipe checks them."
)


def _check(recording: Recording, epochs: int, max_steps: int | None) -> None:
    if len(recording.channels) < 2 or recording.stimuli:
        raise PhasesyncError(
            "The paper's recipe needs the whole state, in two channels or more, and no stimulus.\n"
            f"Train on {recording.name} without --recipe paper."
        )
    if epochs < 1 or (max_steps is not None and max_steps < 1):
        raise PhasesyncError("The paper's recipe needs at least one epoch and at least one step.")


def _warnings(descent: Descent, omega: float, samples: Samples) -> list[str]:
    found = []
    if not descent.schedule.switched:
        found.append(
            f"After {descent.steps} steps the phase loss is {descent.epochs[-1].phase:.2g}, and "
            "the recipe has not left its first stage, so the phase may be wrong. Allow more epochs "
            "or steps, or try another seed."
        )
    if abs(omega / samples.omega - 1) > OMEGA_TOLERANCE:
        found.append(
            f"The model's period is {math.tau / omega:.4g}, and the rhythm's is "
            f"{samples.period:.4g}: the paper's recipe learns ω freely, and has left that rhythm. "
            "Train with the default recipe."
        )
    return found


def fit_paper_model(
    recording: Recording,
    rhythm: Rhythm,
    seed: int = 0,
    epochs: int | None = None,
    max_steps: int | None = None,
    device: torch.device | str = "cpu",
    progress: Progress = silent,
) -> tuple[Autoencoder, Manifest]:
    """Train for `epochs` (by default the paper's 50), or for `max_steps` if that ends sooner."""
    epochs = EPOCHS if epochs is None else epochs
    _check(recording, epochs, max_steps)
    random = np.random.default_rng(seed)
    samples = samples_of(recording, rhythm, random, logarithms=False)
    stride = max(1, round(samples.per_period / HORIZON))
    starts = np.flatnonzero(~samples.held_out & (samples.ahead >= HORIZON * stride))
    if len(starts) < 2:
        raise PhasesyncError(
            f"The paper's recipe needs unbroken stretches of over {HORIZON * stride + 1} samples, "
            f"and {recording.name} has none.\nRecord longer trials."
        )
    windows = as_tensor(samples.states, device).unfold(0, HORIZON * stride + 1, 1)[..., ::stride].mT

    torch.manual_seed(seed)
    step = stride * samples.dt
    # ω = 0 is a local minimum when a window spans a whole period, so ω starts at the data's own.
    networks = PaperNetworks(len(recording.channels), samples.omega * step).to(device)
    descent = Descent(networks)
    descent.run(windows, torch.from_numpy(starts), seed, epochs, max_steps, progress)
    autoencoder = assemble(networks, Standardize(samples.center, samples.scale))
    omega = max(networks.turn.item(), MIN_TURN) / step

    return autoencoder, Manifest(
        omega=omega,
        channels=recording.channels,
        scale=samples.scale.tolist(),
        distance_limit=distance_limit(samples, autoencoder, random),
        decay_rates=[math.log(np.clip(networks.shrink.item(), *SHRINK_RANGE)) / step],
        decay_frequencies=[0.0],
        decay_rates_fixed=[False],
        sensitivity_fixed=False,
        calibration=calibrate(samples, autoencoder, omega),
        training={
            "advice": UNCHECKED,
            "epochs": len(descent.epochs),
            "steps": descent.steps,
            "latent_step": step,
            "weights_switched": descent.schedule.switched,
            "last_losses": descent.epochs[-1]._asdict(),
        },
        quality=held_out_quality(samples, autoencoder, omega),
        warnings=[*_warnings(descent, omega, samples), UNCHECKED],
    )
