"""Settings that are each valid, and make no sense together."""

from controller.control.settings import (
    AMPLITUDE_TARGETS,
    MAX_NUMBER,
    OTHER_PLANTS,
    PulseSettings,
    Settings,
)
from controller.errors import PhasesyncError
from controller.wire.messages import MAX_OSCILLATORS


def _pattern_keys(settings: Settings) -> list[str]:
    """Those given that only a pattern of phases has a use for."""
    offsets = ["offsets" for own in settings.plants.values() if own.offsets]
    fastest = settings.fastest or any(own.fastest for own in settings.plants.values())
    return ["integral_time"] * bool(settings.integral_time) + offsets + ["fastest"] * fastest


def check_pulse_signs(own: Settings, place: str = "") -> None:
    """`own` are one plant's settings."""
    if not (pulses := own.pulses):
        return
    if own.actuator.sign and pulses.biphasic:
        raise PhasesyncError(
            f'A biphasic pulse has both signs, and polarity = "{own.polarity}"{place} allows one. '
            "Leave out 'biphasic', for pulses of one half."
        )
    if own.actuator.sign * pulses.amplitude < 0:
        raise PhasesyncError(
            f'polarity = "{own.polarity}"{place} cannot give an amplitude of '
            f"{pulses.amplitude:g}. Change the sign of 'amplitude' in [pulses]."
        )
    if own.balanced and pulses.biphasic is False:
        raise PhasesyncError(
            f"'balanced'{place} needs a pulse's second half, to take its charge back. "
            "Leave out biphasic = false."
        )


def _check_pulses(settings: Settings, pulses: PulseSettings, networks: list[str]) -> None:
    target = ["target"] * (settings.target != Settings.target)
    if needless := networks + target + _pattern_keys(settings):
        raise PhasesyncError(
            f"[pulses] takes the place of the coupling, so '{needless[0]}' would do nothing. "
            "Keep one of them."
        )
    size = abs(pulses.amplitude)
    if min(size, pulses.width) <= 1 / MAX_NUMBER:
        key = "amplitude" if size <= pulses.width else "width"
        raise PhasesyncError(f"'{key}' in [pulses] must be a number other than 0.")
    for name in (*settings.plants, OTHER_PLANTS):
        own, place = settings.for_plant(name), f" for the plant {name!r}" * bool(name)
        check_pulse_signs(own, place)
        if own.on_off and own.limit is not None and own.limit > size:
            raise PhasesyncError(
                f"'on_off'{place} gives only the limit, {own.limit:g}, and the pulses' amplitude "
                f"is {pulses.amplitude:g}. Make them the same size, or leave out 'limit'."
            )
        for key, need in {"limit": size, "charge": size * pulses.duration(own.actuator)}.items():
            if (most := getattr(own, key)) is not None and most < need:
                raise PhasesyncError(
                    f"No pulse could be given: one needs a {key} of {need:g}, and '{key}'{place} "
                    f"is {most:g}. Raise it, or make the pulse smaller."
                )


def _check_amplitude_target(settings: Settings, networks: list[str]) -> None:
    target = f'target = "{settings.target}"'
    if needless := networks + _pattern_keys(settings):
        raise PhasesyncError(
            f"{target} drives each oscillator's amplitude by itself, and '{needless[0]}' is about "
            "their phases. Keep one of them."
        )
    if (settings.gain or 0) < 0:
        raise PhasesyncError(f"{target} sets the direction already. Give a positive gain.")
    limits = [settings.for_plant(name).limit for name in (OTHER_PLANTS, *settings.plants)]
    if settings.target == "boost" and None in limits:
        raise PhasesyncError(
            f"{target} feeds a rhythm back on itself, so the stimulus would grow without bound. "
            "Set 'limit'."
        )


def _check_actuators(settings: Settings, sized: bool) -> None:
    for name in (OTHER_PLANTS, *settings.plants):
        own, place = settings.for_plant(name), f" for the plant {name!r}" * bool(name)
        if own.balanced and own.actuator.sign:
            raise PhasesyncError(
                f"'balanced'{place} needs both signs, to take the charge back, and 'polarity' "
                "allows one. Keep one of them."
            )
        at_limit = [key for key in ("on_off", "fastest") if getattr(own, key)]
        if at_limit and own.limit is None and not (settings.pulses or sized):
            raise PhasesyncError(f"'{at_limit[0]}'{place} drives at the limit. Set 'limit'.")


def _check_learning(settings: Settings) -> None:
    if settings.pulses:
        raise PhasesyncError(
            "[pulses] needs no probe, so it does not go with --learn. Train a model on a "
            "recording, and serve that."
        )
    if named := [name for name, own in settings.plants.items() if own.model]:
        raise PhasesyncError(
            f"--learn learns every plant's model, so leave 'model' out of [plants.{named[0]}]."
        )
    if settings.target in AMPLITUDE_TARGETS and settings.learn and not settings.learn.band:
        raise PhasesyncError(
            f'target = "{settings.target}" needs a model of a band. Give --band LOW,HIGH.'
        )


def check_together(settings: Settings, sized: bool = False) -> None:
    """If `sized`, something else stands for a missing limit, as a probe's amplitude does."""
    networks = [key for key in ("edges", "leader", "clock_frequency") if getattr(settings, key)]
    if len(networks) > 1:
        raise PhasesyncError(
            f"'{networks[0]}' and '{networks[1]}' each say who pulls on whom. Keep one of them."
        )
    if max(settings.networked().values(), default=0) > MAX_OSCILLATORS:
        raise PhasesyncError(
            f'An oscillator in \'{networks[0]}\' must be "PLANT" or "PLANT:INDEX", with an index '
            f"under {MAX_OSCILLATORS:,}."
        )
    if (settings.target == "wave") != (settings.wave_step is not None):
        raise PhasesyncError(
            "target = \"wave\" and 'wave_step', the lag between neighbours in radians, go together."
        )
    charges = [own.charge for own in settings.plants.values()]
    if any([settings.charge, *charges]) != (settings.charge_window is not None):
        raise PhasesyncError("'charge' and 'charge_window' go together. Set both, or neither.")
    if settings.target == "scatter" and (settings.gain or 0) < 0:
        raise PhasesyncError('target = "scatter" repels already. Give a positive gain.')
    if settings.learn:
        _check_learning(settings)
    if settings.pulses:
        _check_pulses(settings, settings.pulses, networks)
    if settings.target in AMPLITUDE_TARGETS:
        _check_amplitude_target(settings, networks)
    _check_actuators(settings, sized)
    longest_delay = max([settings.delay, *(own.delay or 0 for own in settings.plants.values())])
    if settings.valid_for is not None and settings.valid_for <= longest_delay:
        raise PhasesyncError("'valid_for' must exceed 'delay', or commands expire on their way.")
