"""Settings from a TOML file or from options, checked key by key."""

import difflib
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from controller.control.settings import (
    AMPLITUDE_TARGETS,
    OTHER_PLANTS,
    TARGETS,
    Change,
    Edge,
    Learning,
    PlantSettings,
    PulseSettings,
    Settings,
    oscillator_named,
)
from controller.errors import PhasesyncError
from controller.model.folder import shipped_names
from controller.wire.messages import ELECTRODES, LIMITS, MAX_OSCILLATORS, MAX_PLANTS, POLARITIES

FORMAT_VERSION = 1
MAX_CONFIG_BYTES = 32 * 2**20
# No setting lies this deep, and tomllib's memory grows with the square of a key's parts.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
MAX_RATIO = 12  # past this, the pull repeats within a phase's own error
LARGEST = 1e18  # products of settings must stay finite


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    wanted: str


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < LARGEST


def _whole(value: Any) -> bool:
    return is_number(value) and type(value) is int


def _list_of(holds: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list | tuple) and all(map(holds, value))


def _one_of(choices: Iterable[str]) -> Rule:
    return Rule(lambda value: value in tuple(choices), f"one of {', '.join(choices)}")


_NUMBER = Rule(is_number, "a finite number")
_POSITIVE = Rule(lambda value: is_number(value) and value > 0, "a number above 0")
_NOT_NEGATIVE = Rule(lambda value: is_number(value) and value >= 0, "a number, 0 or more")
_SWITCH = Rule(lambda value: type(value) is bool, "true or false")
_NAME = Rule(lambda value: isinstance(value, str) and value != "", "a name in quotes")
_OSCILLATOR = Rule(
    lambda value: _NAME.holds(value) and oscillator_named(value)[1] < MAX_OSCILLATORS,
    f'"PLANT" or "PLANT:INDEX", with an index under {MAX_OSCILLATORS:,}',
)
_RULES = {
    "model": _NAME,
    "learn": Rule(lambda value: type(value) is dict, "left to `serve --learn`"),
    "gain": _NUMBER,
    "paused": _SWITCH,
    "actuate": Rule(_list_of(_NAME.holds), 'a list of names, such as ["V"]'),
    "delay": _NOT_NEGATIVE,
    "start_at": _NUMBER,
    "lockstep": Rule(
        lambda value: type(value) is int and 0 <= value <= MAX_PLANTS,
        f"a number of plants, at most {MAX_PLANTS}",
    ),
    "lockstep_timeout": _POSITIVE,
    "hybrid": _SWITCH,
    "target": _one_of(TARGETS),
    "wave_step": _NUMBER,
    "leader": _OSCILLATOR,
    "clock_frequency": _POSITIVE,
    "edges": Rule(_list_of(lambda edge: type(edge) is dict), "a list of {from = …, to = …} tables"),
    "integral_time": _POSITIVE,
    "fastest": _SWITCH,
    "polarity": _one_of(POLARITIES),
    "on_off": _SWITCH,
    "balanced": _SWITCH,
    "electrode": _one_of(ELECTRODES),
    "pulses": Rule(lambda value: type(value) is dict, "a table named [pulses]"),
    "limit": Rule(
        lambda value: _NOT_NEGATIVE.holds(value) or (type(value) is float and value == math.inf),
        "a number, 0 or more, or inf for none",
    ),
    "slew": _POSITIVE,
    "charge": _POSITIVE,
    "charge_window": _POSITIVE,
    "valid_for": _POSITIVE,
    "max_uncertainty": Rule(_POSITIVE.holds, "an angle above 0, in radians"),
    "plants": Rule(
        lambda value: type(value) is dict and all(type(own) is dict for own in value.values()),
        "tables named [plants.NAME]",
    ),
}
_PLANT_RULES = {
    **{own.name: _RULES[own.name] for own in fields(PlantSettings) if own.name in _RULES},
    "offsets": Rule(_list_of(is_number), "a list of phases, one for each oscillator"),
}
_CHANGE_RULES = {
    **{key: _RULES[key] for key in ("paused", "gain", "clock_frequency", "target")},
    "shift": _NUMBER,
    "relearn": _NAME,
}
_PULSE_RULES = {
    "at": Rule(
        lambda value: is_number(value) or value in ("peak", "trough"),
        '"peak", "trough", or a number of radians after the peak',
    ),
    "amplitude": Rule(
        lambda value: is_number(value) and abs(value) > 1 / LARGEST, "a number other than 0"
    ),
    "width": Rule(lambda value: is_number(value) and value > 1 / LARGEST, "a number above 0"),
    "biphasic": _SWITCH,
    "refractory": _NOT_NEGATIVE,
    "count": Rule(lambda value: _whole(value) and value > 0, "a whole number above 0"),
    "blanking": _NOT_NEGATIVE,
    "sham": Rule(lambda value: is_number(value) and 0 <= value <= 1, "a share from 0 to 1"),
    "seed": Rule(lambda value: _whole(value) and value >= 0, "a whole number, 0 or more"),
    "lead": _NOT_NEGATIVE,
    "skip_lulls": _SWITCH,
}
_EDGE_RULES = {
    "from": _OSCILLATOR,
    "to": _OSCILLATOR,
    "weight": _NUMBER,
    "offset": _NUMBER,
    "ratio": Rule(
        lambda value: (
            _list_of(lambda n: _whole(n) and 0 < n <= MAX_RATIO)(value) and len(value) == 2
        ),
        f"two whole numbers from 1 to {MAX_RATIO}, such as [1, 2]",
    ),
}


def nearest(word: str, choices: Iterable[str]) -> str:
    spelt = {choice.casefold(): choice for choice in choices}
    return spelt[difflib.get_close_matches(word.casefold()[:100], spelt, n=1, cutoff=0)[0]]


def _check(entries: Mapping[str, Any], rules: Mapping[str, Rule], place: str = "") -> None:
    for key, value in entries.items():
        if key not in rules:
            advice = f"The nearest valid key is '{nearest(key, rules)}'."
            if key in _PULSE_RULES:
                advice = "It belongs in the table [pulses]."
            if key in _RULES:
                advice = "It applies to all plants, so put it at the top, above the first table."
            raise PhasesyncError(f"There is no setting {key!r}{place}. {advice}")
        if not rules[key].holds(value):
            hint = f" The nearest is '{nearest(str(value), TARGETS)}'." if key == "target" else ""
            raise PhasesyncError(
                f"'{key}'{place} must be {rules[key].wanted}, not {value!r:.60}.{hint}"
            )


def _edge(number: int, entries: Mapping[str, Any]) -> Edge:
    _check(entries, _EDGE_RULES, f" in edge {number}")
    if "from" not in entries or "to" not in entries:
        raise PhasesyncError(f"Edge {number} needs both 'from' and 'to'.")
    pull = entries.get("weight", 1), entries.get("offset", 0)
    ratio = Fraction(*entries.get("ratio", Edge.ratio)).as_integer_ratio()
    return Edge(entries["from"], entries["to"], *pull, ratio)


def _plant(name: str, entries: Mapping[str, Any]) -> PlantSettings:
    _check(entries, _PLANT_RULES, f" in [plants.{name}]")
    return PlantSettings(**entries)


def _pulses(entries: Mapping[str, Any]) -> PulseSettings:
    given = {key: value for key, value in entries.items() if value is not None}
    _check(given, _PULSE_RULES, " in [pulses]")
    if "amplitude" not in given or "width" not in given:
        raise PhasesyncError("[pulses] needs both 'amplitude' and 'width'.")
    return PulseSettings(**given)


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


def settings_from(entries: Mapping[str, Any], sized: bool = False) -> Settings:
    """Checked settings from a config file's keys. A value of None counts as not given."""
    values = {key: value for key, value in entries.items() if value is not None}
    _check(values, _RULES)
    values["edges"] = [_edge(k, edge) for k, edge in enumerate(values.get("edges", ()), 1)]
    values["plants"] = {name: _plant(name, own) for name, own in values.get("plants", {}).items()}
    if "pulses" in values:
        values["pulses"] = _pulses(values["pulses"])
    if "learn" in values:
        values["learn"] = Learning(**values["learn"])
    settings = Settings(**values)
    check_together(settings, sized)
    return settings


def change_from(message: Mapping[str, Any]) -> Change:
    """A checked change, from the keys of a `set` message."""
    given = {key: message[key] for key in _CHANGE_RULES if message.get(key) is not None}
    _check(given, _CHANGE_RULES)
    given.update({key: float(new) for key, new in given.items() if is_number(new)})
    return Change(**given)


def user_settings(entries: Mapping[str, Any], sized: bool = False) -> Settings:
    """As `settings_from`, for what a person wrote: an empty list could mean none, or all."""
    settings = settings_from(entries, sized)
    tables = {f" in [plants.{name}]": own for name, own in (entries.get("plants") or {}).items()}
    for place, table in {"": entries, **tables}.items():
        for key, value in table.items():
            if isinstance(value, list | tuple) and not value:
                raise PhasesyncError(
                    f"'{key}'{place} is an empty list. Leave the key out for its default. For no "
                    "stimulus, set limit = 0."
                )
    return settings


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
        if len(content) > MAX_CONFIG_BYTES:
            raise PhasesyncError(f"{path} is over {MAX_CONFIG_BYTES >> 20} MiB. Use fewer edges.")
        utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
        if deep := _DEEP_KEY.search(text):
            line = text.count("\n", 0, deep.start()) + 1
            raise PhasesyncError(f"{path} has a key of over 32 parts on line {line}. Remove it.")
        return tomllib.loads(text)
    except OSError as error:
        raise PhasesyncError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise PhasesyncError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except (ValueError, RecursionError) as error:
        raise PhasesyncError(f"{path} is not valid TOML: {error}.") from error


def load_settings(path: Path | None, options: Mapping[str, Any], sized: bool = False) -> Settings:
    """The file's settings, with the options that are not None in place of its own."""
    given = {key: value for key, value in options.items() if value is not None}
    if path is None:
        return user_settings(given, sized)
    entries = _read_toml(path)
    if (version := entries.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise PhasesyncError(
            f"{path} has format version {version!r}, and this phasesync reads version "
            f"{FORMAT_VERSION}. Upgrade phasesync."
        )
    if "learn" in entries:
        raise PhasesyncError(f"{path}: 'learn' is no setting. Give --learn FOLDER.")
    if "model" in entries:
        raise PhasesyncError(
            f"{path}: 'model' belongs under [plants.NAME]. Other plants use the command's MODEL."
        )
    try:
        _check(entries, _RULES)
        for own in entries.get("plants", {}).values():
            if _NAME.holds(own.get("model")):
                own["model"] = _model_beside(path, own["model"])
            for key in given.keys() - {"model", *LIMITS}:  # a limit is only ever tightened
                own.pop(key, None)
        return user_settings({**entries, **given}, sized)
    except PhasesyncError as error:
        raise PhasesyncError(f"{path}: {error}") from error


def _model_beside(config: Path, model: str) -> str:
    folder = config.parent / model
    return model if model in shipped_names() and not folder.exists() else str(folder)
