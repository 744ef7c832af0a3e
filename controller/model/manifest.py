"""`model.json`: what a model folder says about itself."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from controller.response.curve import Verdict

FORMAT_VERSION = 1
MANIFEST_FILE = "model.json"
GRAPHS = ("encoder", "decoder", "decoder_derivative", "sensitivity", "step")
MAX_MANIFEST_BYTES = 16 * 2**20
MAX_LAG = 1_000_000
WINDOW_ORDER = "newest sample first, channels together"


@dataclass(frozen=True)
class Window:
    """State column `i * channels + c` holds channel `c`, `lags[i]` samples of `dt` ago."""

    lags: list[int]  # rising from 0
    dt: float
    order: str = WINDOW_ORDER


@dataclass(frozen=True)
class Calibration:
    """The rms error of the phase on held-out data: `errors` at that distance, times `by_phase`."""

    distances: list[float]  # from the cycle, rising
    errors: list[float]  # rad
    by_phase: list[float]  # at evenly spaced phases from 0; empty where Z gives it


@dataclass(frozen=True)
class Manifest:
    omega: float
    channels: list[str]
    scale: list[float]  # each channel's standard deviation on the cycle
    distance_limit: float  # further from the cycle than this, a state is unlike the training data
    decay_rates: list[float]  # one an amplitude latent, slowest first
    decay_frequencies: list[float]  # their imaginary parts: +f, -f for a pair, otherwise 0
    decay_rates_fixed: list[bool]  # whether the data fixed each rate
    sensitivity_fixed: bool  # whether the data fixed Z, and not just the phase
    units: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)  # learned inputs: the columns of Z, if any
    # How long after it is given each learned input acts, in model time. Z is by the phase then.
    lag: list[float] | None = None
    window: Window | None = None
    # The slowest and fastest rate trained on, as shares of ω. With it, the step goes by each
    # oscillator's own frequency.
    rate_range: list[float] | None = None
    # Low and high, in cycles a unit of time, for a rhythm that is whatever lies between them.
    band: list[float] | None = None
    background: list[float] | None = None  # a band's usual one, as `BandSpectrum` measures it
    calibration: Calibration | None = None
    # How each input changes a band's amplitude: R(θ) = `cosines`·cos θ + `sines`·sin θ, whether the
    # data `fixed` that, and the default `gain` of a loop through it.
    amplitude_response: dict[str, Any] | None = None
    # Half the width of the 95% band on Z: [evenly spaced phases from 0][columns of Z].
    sensitivity_band: list[list[float]] = field(default_factory=list)
    training: dict[str, Any] = field(default_factory=dict)
    quality: dict[str, Any] = field(default_factory=dict)  # on held-out data
    warnings: list[str] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)  # file name: SHA-256

    @property
    def state_size(self) -> int:
        return len(self.channels) * (len(self.window.lags) if self.window else 1)

    @property
    def sure_inputs(self) -> list[str]:
        """What surely moves the phase the right way, by about the amount that Z says.

        That takes far less than to fix Z at every phase. With no learned inputs, these are the
        channels of a whole state. A window's Z is then no response, since a push leaves the past.
        """
        if self.sensitivity_fixed:
            return self.inputs or (self.channels if self.state_size == len(self.channels) else [])
        errors = zip(self.inputs, figures(self.quality, "gain_error"), strict=False)
        return [name for name, error in errors if Verdict.of(error) >= Verdict.EFFECT_SURE]

    def lag_of(self, column: int) -> float:
        """Of that column of Z."""
        return self.lag[column] if self.lag else 0.0

    def to_json(self) -> str:
        entries = {"format_version": FORMAT_VERSION, **asdict(self)}
        entries["sensitivity_band"] = entries.pop("sensitivity_band")  # the long one goes last
        return json.dumps(entries, indent=1, allow_nan=False) + "\n"


def _number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300 and math.isfinite(value)


def _positive(value: Any) -> bool:
    return _number(value) and value > 0


def _is(kind: type) -> Callable[[Any], bool]:
    return lambda value: type(value) is kind


def _list_of(check: Callable[[Any], bool], least: int = 0) -> Callable[[Any], bool]:
    return lambda value: type(value) is list and len(value) >= least and all(map(check, value))


def figures(report: dict[str, Any], key: str) -> list[float]:
    """The numbers under a key of `quality` or `training`, which may hold anything."""
    values: list[Any] = value if type(value := report.get(key)) is list else [value]
    return values if all(map(_number, values)) else []


def _window(value: Any) -> bool:
    return value is None or (
        type(value) is dict
        and _positive(value.get("dt"))
        and value.get("order") == WINDOW_ORDER
        and _list_of(_is(int), 1)(lags := value.get("lags", []))
        and lags == sorted(set(lags))
        and lags[0] == 0
        and lags[-1] <= MAX_LAG
    )


def _rate_range(value: Any) -> bool:
    return value is None or (
        _list_of(_positive)(value) and len(value) == 2 and value[0] <= 1 <= value[1]
    )


def _band(value: Any) -> bool:
    return value is None or (_list_of(_positive)(value) and len(value) == 2 and value[0] < value[1])


def _calibration(value: Any) -> bool:
    return value is None or (
        type(value) is dict
        and _list_of(_number, 1)(distances := value.get("distances", []))
        and _list_of(_positive)(errors := value.get("errors", []))
        and _list_of(lambda factor: _number(factor) and 1e-6 < factor < 1e6)(value.get("by_phase"))
        and distances == sorted(distances)
        and len(distances) == len(errors)
    )


def _amplitude_response(value: Any) -> bool:
    return value is None or (
        type(value) is dict
        and all(_list_of(_number)(value.get(key)) for key in ("cosines", "sines"))
        and _list_of(_is(bool))(value.get("fixed"))
        and _positive(value.get("gain"))
    )


_CHECKS: dict[str, Callable[[Any], bool]] = {
    "omega": _positive,
    "channels": _list_of(_is(str), 1),
    "scale": _list_of(_positive, 1),
    "distance_limit": _positive,
    "decay_rates": _list_of(lambda rate: _number(rate) and rate < 0, 1),
    "decay_frequencies": _list_of(_number),
    "decay_rates_fixed": _list_of(_is(bool)),
    "sensitivity_fixed": _is(bool),
    "units": _list_of(_is(str)),
    "inputs": _list_of(_is(str)),
    "lag": lambda value: value is None or _list_of(lambda lag: _number(lag) and lag >= 0)(value),
    "window": _window,
    "rate_range": _rate_range,
    "band": _band,
    "background": lambda value: value is None or (_list_of(_number)(value) and len(value) == 3),
    "amplitude_response": _amplitude_response,
    "calibration": _calibration,
    "sensitivity_band": _list_of(_list_of(_number)),
    "training": _is(dict),
    "quality": _is(dict),
    "warnings": _list_of(_is(str)),
    "checksums": _is(dict),
}
_OPTIONAL = ("lag", "rate_range", "band", "background", "calibration", "amplitude_response")
_SAME_LENGTH = {
    "scale": "channels",
    "decay_frequencies": "decay_rates",
    "decay_rates_fixed": "decay_rates",
}


def damaged(folder: Path, cause: str) -> PhasesyncError:
    return PhasesyncError(
        f"The model in {folder} is damaged: {cause}.\nRestore it from a copy, or train it again."
    )


def _read_entries(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST_FILE
    try:
        if path.stat().st_size > MAX_MANIFEST_BYTES:
            raise damaged(folder, f"{MANIFEST_FILE} is over {MAX_MANIFEST_BYTES >> 20} MiB")
        entries = json.loads(path.read_bytes())
    except OSError as error:
        raise damaged(folder, f"{MANIFEST_FILE} cannot be read ({error.strerror})") from error
    except (ValueError, RecursionError) as error:
        raise damaged(folder, f"{MANIFEST_FILE} is not valid JSON ({error})") from error
    if type(entries) is not dict or type(entries.get("format_version")) is not int:
        raise damaged(folder, f"{MANIFEST_FILE} has no whole-number format_version")
    return entries


def read_manifest(folder: Path) -> Manifest:
    entries: dict[str, Any] = dict.fromkeys(_OPTIONAL) | _read_entries(folder)
    if entries["format_version"] > FORMAT_VERSION:
        raise PhasesyncError(
            f"The model in {folder} has format version {entries['format_version']}, which is newer "
            f"than this phasesync reads (version {FORMAT_VERSION}). Upgrade phasesync."
        )
    if entries["format_version"] < 1:
        raise damaged(folder, f"there is no format version {entries['format_version']}")
    for key, check in _CHECKS.items():
        if key not in entries or not check(entries[key]):
            raise damaged(folder, f"'{key}' in {MANIFEST_FILE} is missing or has a wrong value")
    for key, other in _SAME_LENGTH.items():
        if len(entries[key]) != len(entries[other]):
            raise damaged(folder, f"'{key}' and '{other}' in {MANIFEST_FILE} differ in length")
    if (response := entries["amplitude_response"]) and any(
        len(response[key]) != len(entries["inputs"]) for key in ("cosines", "sines", "fixed")
    ):
        raise damaged(folder, f"'amplitude_response' in {MANIFEST_FILE} does not match 'inputs'")
    if entries["lag"] and len(entries["lag"]) != len(entries["inputs"]):
        raise damaged(folder, f"'lag' in {MANIFEST_FILE} does not match 'inputs'")
    known = {entry.name: entries[entry.name] for entry in fields(Manifest)}
    if window := known["window"]:
        known["window"] = Window(window["lags"], window["dt"])
    if stored := known["calibration"]:
        known["calibration"] = Calibration(*(stored[entry.name] for entry in fields(Calibration)))
    return Manifest(**known)
