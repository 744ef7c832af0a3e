"""Which input makes a wanted change in phase speed, or in amplitude."""

import functools
import logging
import math
from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.control.channels import is_made_up, names_inputs, place_of
from controller.errors import PhasesyncError, nearest
from controller.model.runtime import Model
from controller.wire.messages import PULSE_INPUT

log = logging.getLogger("phasesync")

TABLE_SIZE = 2**15  # the nearest entry is within 0.0001 rad, finer than any model
ENTRIES_A_RADIAN = TABLE_SIZE / math.tau
TABLE_PHASES = np.arange(TABLE_SIZE) / ENTRIES_A_RADIAN


class Actuation:
    """u = s · direction(θ), with the direction looked up in a table [phases, inputs].

    `sensitivity` is the change that a unit of each input makes. The paper's law pushes only along
    its `tangent`, so there it is the change for such a push. θ is the phase a time `lag` after
    the stimulus is given, when it acts.
    """

    def __init__(
        self, inputs: Sequence[str], table: Array, tangent: bool = False, lag: float = 0.0
    ):
        self.inputs, self.lag = list(inputs), lag
        self.table = np.array(table, np.float32, order="C")
        if not np.isfinite(self.table).all():
            raise PhasesyncError("The model gives a stimulus that is not finite. Train it again.")
        self.drives = bool(self.table.any())
        squares = np.square(self.table, dtype=float).sum(axis=1, keepdims=True)
        scale = squares if tangent else squares.mean()
        self.sensitivity = (self.table / np.where(scale, scale, 1)).astype(np.float32)


@functools.lru_cache(maxsize=16)
def widened(actuation: Actuation, inputs: tuple[str, ...]) -> Actuation:
    """With zeros for those of the `inputs` that it does not drive."""
    table = np.zeros((TABLE_SIZE, len(inputs)))
    table[:, [inputs.index(name) for name in actuation.inputs]] = actuation.table
    return Actuation(inputs, table, lag=actuation.lag)


def _chosen_columns(actuate: Sequence[str], names: Sequence[str], model: Model) -> list[int]:
    columns = []
    for name in actuate:
        if (column := place_of(name, names)) is None:
            advice = f"The nearest is '{nearest(name, names)}'."
            if all(is_made_up(each, bool(model.manifest.inputs)) for each in names):
                advice += " If its data had no names, give those, or train it again with --rename."
            raise PhasesyncError(
                f"Cannot actuate {name!r}: {model.name} can drive {', '.join(names)}. {advice}"
            )
        columns.append(column)
    return list(dict.fromkeys(columns))


def _renames(model: Model, actuate: Sequence[str]) -> bool:
    inputs = model.manifest.inputs
    if renames := names_inputs(actuate, inputs, model.manifest.channels):
        log.warning("Took %.200s for the model's %.200s", ", ".join(actuate), ", ".join(inputs))
    return renames


def _through_sensitivity(model: Model, actuate: Sequence[str]) -> Actuation:
    """Z / ⟨|Z|²⟩: of all inputs on these channels that do the job, the one of least energy."""
    names = model.manifest.inputs or model.manifest.channels
    columns = _chosen_columns(actuate or names, names, model)
    inputs = [names[column] for column in columns]
    sensitivity = model.sensitivity(TABLE_PHASES)[:, columns]
    # The step leads all inputs by one time, so what their lags differ by is put into the table.
    lags = np.array([model.manifest.lag_of(column) for column in columns])
    for place, later in enumerate(model.omega * (lags - lags.mean())):
        sensitivity[:, place] = np.roll(sensitivity[:, place], -round(later * ENTRIES_A_RADIAN))
    power = np.mean(np.sum(sensitivity**2, axis=1))
    if not 0 < power < math.inf:
        raise PhasesyncError(
            f"By {model.name}, {', '.join(inputs)} does not move the phase. Actuate another input."
        )
    return Actuation(inputs, sensitivity / power, lag=float(lags.mean()))


def check_whole_medium(model: Model, actuation: Actuation) -> None:
    """A medium's data fills few directions, and a push on some channels alone leaves those."""
    directions, names = model.manifest.training.get("directions"), model.manifest.channels
    if model.manifest.inputs or not (actuation.drives and isinstance(directions, int)):
        return
    if max(directions, len(actuation.inputs)) < len(names):
        raise PhasesyncError(
            f"Will not actuate {', '.join(actuation.inputs):.200} alone. The Z of {model.name} "
            f"holds for pushes along {directions} directions of its {len(names)} channels, and "
            "that push also has a part outside them, whose effect is unknown.\nLeave out "
            "--actuate, or learn that input's effect with `phasesync probe --actuate`."
        )


def phase_only(inputs: Sequence[str], lag: float = 0.0) -> Actuation:
    return Actuation(inputs, np.zeros((TABLE_SIZE, len(inputs))), lag=lag)


def pulse_input(model: Model, actuate: Sequence[str]) -> Actuation:
    """The one input that pulses go to, which needs no sensitivity."""
    if not (names := model.manifest.inputs):
        if actuate:
            log.warning(
                "'actuate' does nothing: this model's pulses go to the input %r", PULSE_INPUT
            )
        return phase_only([PULSE_INPUT])
    if len(names) == 1 and _renames(model, actuate):
        return phase_only(actuate, model.manifest.lag_of(0))
    first, *others = actuate or names
    if others or (place := place_of(first, names)) is None:
        raise PhasesyncError(
            f"Pulses go to one input, and {model.name} has learned {', '.join(names)}. "
            "Choose one of those with --actuate."
        )
    return phase_only([names[place]], model.manifest.lag_of(place))


def _through_amplitude_response(model: Model, actuate: Sequence[str], no_gain: bool) -> Actuation:
    """R / ⟨|R|²⟩, as for Z. Unless it is asked for, an input whose R is not fixed gets zero."""
    manifest, response = model.manifest, model.manifest.amplitude_response
    names = manifest.inputs or manifest.channels
    columns = _chosen_columns(actuate or names, names, model)
    fixed = np.array(response["fixed"] if response else [False] * len(names))
    if response and (fixed[columns].all() if actuate else fixed.any()):
        waves = np.column_stack([np.cos(TABLE_PHASES), np.sin(TABLE_PHASES)])
        # The step's amplitudes are in units of the first channel's scale.
        weights = fixed * np.array([response["cosines"], response["sines"]]) / manifest.scale[0]
        with np.errstate(all="ignore"):
            table = waves @ weights[:, columns] / (np.sum(weights[:, columns] ** 2) / 2)
        return Actuation([names[column] for column in columns], table)
    if no_gain and not actuate:
        return phase_only(names)
    if response:
        cause = "its training data did not fix the amplitude response"
        remedy = "Record a longer or stronger random stimulus with `phasesync probe`"
    else:
        cause = "it has no amplitude response"
        remedy = "Record the rhythm under a random stimulus with `phasesync probe`"
    sure = ",".join(name for name, known in zip(names, fixed, strict=True) if known)
    raise PhasesyncError(
        f"Will not drive the amplitude with {model.name}: {cause}, so a stimulus might do the "
        f"opposite of what is meant.\n{remedy}, and train on that with --band LOW,HIGH."
        + f" It can drive with --actuate {sure}."
        * bool(sure)
    )


@functools.lru_cache(maxsize=16)
def choose_actuation(
    model: Model,
    actuate: tuple[str, ...],
    no_gain: bool,
    of_amplitude: bool = False,
    projected: bool = False,
) -> Actuation:
    """The law that this model can support, or a refusal. Only Z can be `projected`."""
    if _renames(model, actuate):
        own = choose_actuation(model, (*model.manifest.inputs,), no_gain, of_amplitude, projected)
        return Actuation(actuate, own.table, lag=own.lag)
    if of_amplitude:
        return _through_amplitude_response(model, actuate, no_gain)
    manifest = model.manifest
    partly_observed = manifest.state_size > len(manifest.channels)
    if not actuate and not manifest.inputs:
        if partly_observed:  # a push along a window's tangent would have to change the past
            return phase_only(manifest.channels)
        if not projected:
            return Actuation(manifest.channels, model.tangent(TABLE_PHASES), tangent=True)
    if sure := manifest.sure_inputs:
        names = manifest.inputs or manifest.channels
        if all(names[column] in sure for column in _chosen_columns(actuate or names, names, model)):
            return _through_sensitivity(model, actuate)
    if no_gain and not actuate:
        return phase_only(manifest.inputs)
    remedy = (
        "Record a longer or stronger stimulus with `phasesync probe`, and train again. "
        "With --gain 0 it serves the phase alone."
        if manifest.inputs
        else "Train on trials that start off the cycle, or on data from `phasesync probe`; "
        "or leave out --actuate, the actuator's keys and 'fastest'."
    )
    if sure:
        remedy += f" It can drive with --actuate {','.join(sure)}."
    if manifest.amplitude_response and any(manifest.amplitude_response["fixed"]):
        remedy += " It can drive the amplitude, with --target suppress or --target boost."
    raise PhasesyncError(
        f"Will not actuate with {model.name}: its training data did not fix the sensitivity Z, "
        f"so a stimulus might push the phase the wrong way.\n{remedy}"
    )
