"""Settings from a TOML file or from options, checked against the types in `settings.py`."""

import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import fields
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, get_args

import msgspec
import numpy as np

from controller.control.conflicts import check_together
from controller.control.settings import (
    TARGETS,
    Change,
    Edge,
    Learning,
    PlantSettings,
    PulseSettings,
    Settings,
)
from controller.errors import PhasesyncError, nearest
from controller.model.folder import shipped_names
from controller.wire.messages import LIMITS

FORMAT_VERSION = 1
MAX_CONFIG_BYTES = 32 * 2**20
# No setting lies this deep, and tomllib's memory grows with the square of a key's parts.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")

Types = Mapping[str, Any]  # of a table's keys


def _types(kind: Any, **others: Any) -> dict[str, Any]:
    return {each.name: each.type for each in fields(kind)} | others


def _described(kind: Any, description: str) -> Any:
    return Annotated[kind, msgspec.Meta(description=description)]


# The tables are taken as they are, and then checked one by one, so that a refusal can name one.
_TOP = _types(
    Settings,
    learn=_described(Learning, "left to `serve --learn`"),
    edges=_described(list[dict], "a list of {from = …, to = …} tables"),
    pulses=_described(dict, "a table named [pulses]"),
    plants=_described(dict[str, dict], "tables named [plants.NAME]"),
)
_PLANT, _PULSES, _EDGE, _CHANGE = map(_types, (PlantSettings, PulseSettings, Edge, Change))
_EDGE["from"], _EDGE["to"] = _EDGE.pop("source"), _EDGE.pop("sink")
del _CHANGE["crowded"]  # the daemon's own


def _wanted(kind: Any) -> str:
    """The description of a type, which may also allow None."""
    first, second = get_args(kind)
    return str(second.description) if isinstance(second, msgspec.Meta) else _wanted(first)


def _unknown(key: str, types: Types, place: str) -> PhasesyncError:
    advice = f"The nearest valid key is '{nearest(key, types)}'."
    if key in _PULSES:
        advice = "It belongs in the table [pulses]."
    if key in _TOP:
        advice = "It applies to all plants, so put it at the top, above the first table."
    return PhasesyncError(f"There is no setting {key!r}{place}. {advice}")


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's."""
    if isinstance(value, set | frozenset):
        raise TypeError("msgspec would take a set for a list, though it has no order")
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _checked(entries: Mapping[str, Any], types: Types, place: str = "") -> dict[str, Any]:
    """A value of None counts as not given."""
    values = {}
    for key, value in entries.items():
        if value is None:
            continue
        if key not in types:
            raise _unknown(key, types, place)
        try:
            values[key] = msgspec.convert(_plain(value), types[key])
        except (msgspec.ValidationError, ValueError, TypeError, RecursionError):
            hint = f" The nearest is '{nearest(str(value), TARGETS)}'." if key == "target" else ""
            raise PhasesyncError(
                f"'{key}'{place} must be {_wanted(types[key])}, not {value!r:.60}.{hint}"
            ) from None
    return values


def _edge(number: int, entries: Mapping[str, Any]) -> Edge:
    given = _checked(entries, _EDGE, f" in edge {number}")
    if "from" not in given or "to" not in given:
        raise PhasesyncError(f"Edge {number} needs both 'from' and 'to'.")
    given["ratio"] = Fraction(*given.get("ratio", Edge.ratio)).as_integer_ratio()
    return Edge(given.pop("from"), given.pop("to"), **given)


def _pulses(entries: Mapping[str, Any]) -> PulseSettings:
    given = _checked(entries, _PULSES, " in [pulses]")
    if "amplitude" not in given or "width" not in given:
        raise PhasesyncError("[pulses] needs both 'amplitude' and 'width'.")
    return PulseSettings(**given)


def settings_from(entries: Mapping[str, Any], sized: bool = False) -> Settings:
    """Checked settings from a config file's keys."""
    values = _checked(entries, _TOP)
    values["edges"] = [_edge(k, edge) for k, edge in enumerate(values.get("edges", ()), 1)]
    values["plants"] = {
        name: PlantSettings(**_checked(own, _PLANT, f" in [plants.{name}]"))
        for name, own in values.get("plants", {}).items()
    }
    if "pulses" in values:
        values["pulses"] = _pulses(values["pulses"])
    settings = Settings(**values)
    check_together(settings, sized)
    return settings


def change_from(message: Mapping[str, Any]) -> Change:
    """A checked change, from the keys of a `set` message."""
    return Change(**_checked({key: message.get(key) for key in _CHANGE}, _CHANGE))


def user_settings(entries: Mapping[str, Any], sized: bool = False) -> Settings:
    """As `settings_from`, for what a person wrote: an empty list could mean none, or all."""
    settings = settings_from(entries, sized)
    tables = {f" in [plants.{name}]": own for name, own in (entries.get("plants") or {}).items()}
    for place, table in {"": entries, **tables}.items():
        for key, value in table.items():
            if isinstance(value, list | tuple | np.ndarray) and not np.size(value):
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
        text = content.decode(json.detect_encoding(content))  # Windows may save UTF-16, or a BOM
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
        _checked(entries, _TOP)
        for own in entries.get("plants", {}).values():
            if isinstance(own.get("model"), str) and own["model"]:
                own["model"] = _model_beside(path, own["model"])
            for key in given.keys() - {"model", *LIMITS}:  # a limit is only ever tightened
                own.pop(key, None)
        return user_settings({**entries, **given}, sized)
    except PhasesyncError as error:
        raise PhasesyncError(f"{path}: {error}") from error


def _model_beside(config: Path, model: str) -> str:
    folder = config.parent / model
    return model if model in shipped_names() and not folder.exists() else str(folder)
