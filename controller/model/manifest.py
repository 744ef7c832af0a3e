"""`model.json`: what a model folder says about itself."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any, TypedDict

from msgspec import Meta, ValidationError, convert

from controller.errors import PhasesyncError
from controller.response.curve import Verdict

FORMAT_VERSION = 1
MANIFEST_FILE = "model.json"
GRAPHS = ("encoder", "decoder", "decoder_derivative", "sensitivity", "step")
MAX_MANIFEST_BYTES = 16 * 2**20
MAX_LAG = 1_000_000
WINDOW_ORDER = "newest sample first, channels together"


# msgspec checks each entry against its type. The bounds keep out NaN and infinity.
Number = Annotated[float, Meta(gt=-1e300, lt=1e300)]
Positive = Annotated[float, Meta(gt=0, lt=1e300)]
NotNegative = Annotated[float, Meta(ge=0, lt=1e300)]
Negative = Annotated[float, Meta(gt=-1e300, lt=0)]
Factor = Annotated[float, Meta(gt=1e-6, lt=1e6)]
SOME = Meta(min_length=1)


@dataclass(frozen=True)
class Window:
    """State column `i * channels + c` holds channel `c`, `lags[i]` samples of `dt` ago."""

    lags: Annotated[list[Annotated[int, Meta(ge=0, le=MAX_LAG)]], SOME]  # rising from 0
    dt: Positive
    order: str = WINDOW_ORDER


@dataclass(frozen=True)
class Calibration:
    """The rms error of the phase on held-out data: `errors` at that distance, times `by_phase`."""

    distances: Annotated[list[Number], SOME]  # from the cycle, rising
    errors: list[Positive]  # rad
    by_phase: list[Factor]  # at evenly spaced phases from 0; empty where Z gives it


class AmplitudeResponse(TypedDict):
    """How each input changes a band's amplitude: R(θ) = `cosines`·cos θ + `sines`·sin θ."""

    cosines: list[Number]
    sines: list[Number]
    fixed: list[bool]  # whether the data fixed that
    gain: Positive  # the default for a loop through it


@dataclass(frozen=True)
class Manifest:
    omega: Positive
    channels: Annotated[list[str], SOME]
    scale: list[Positive]  # each channel's standard deviation on the cycle
    distance_limit: Positive  # further from the cycle, a state is unlike the training data
    decay_rates: Annotated[list[Negative], SOME]  # one for each amplitude, slowest first
    decay_frequencies: list[Number]  # their imaginary parts: +f, -f for a pair, otherwise 0
    decay_rates_fixed: list[bool]  # whether the data fixed each rate
    sensitivity_fixed: bool  # whether the data fixed Z, and not just the phase
    units: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)  # learned inputs: the columns of Z, if any
    # How long after it is given each learned input acts, in model time. Z is by the phase then.
    lag: list[NotNegative] | None = None
    window: Window | None = None
    # The slowest and fastest rate trained on, as shares of ω. With it, the step goes by each
    # oscillator's own frequency.
    rate_range: list[Positive] | None = None
    # Low and high, in cycles a unit of time, for a rhythm that is whatever lies between them.
    band: list[Positive] | None = None
    background: list[Number] | None = None  # a band's usual one, as `BandSpectrum` measures it
    calibration: Calibration | None = None
    amplitude_response: AmplitudeResponse | None = None
    # Half the width of the 95% band on Z: [evenly spaced phases from 0][columns of Z].
    sensitivity_band: list[list[Number]] = field(default_factory=list)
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


def figures(report: dict[str, Any], key: str) -> list[float]:
    """The numbers under a key of `quality` or `training`, which may hold anything."""
    with suppress(ValidationError):
        return convert(value if type(value := report.get(key)) is list else [value], list[Number])
    return []


def _consistent(manifest: Manifest) -> dict[str, bool]:
    """For each entry that its type does not settle, whether it is right."""
    window, calibration = manifest.window, manifest.calibration
    rates, band, response = manifest.rate_range, manifest.band, manifest.amplitude_response
    inputs, amplitudes = len(manifest.inputs), len(manifest.decay_rates)
    return {
        "scale": len(manifest.scale) == len(manifest.channels),
        "decay_frequencies": len(manifest.decay_frequencies) == amplitudes,
        "decay_rates_fixed": len(manifest.decay_rates_fixed) == amplitudes,
        "lag": not manifest.lag or len(manifest.lag) == inputs,
        "window": window is None
        or (window.order == WINDOW_ORDER and window.lags == sorted({0, *window.lags})),
        "rate_range": rates is None or (len(rates) == 2 and rates[0] <= 1 <= rates[1]),
        "band": band is None or (len(band) == 2 and band[0] < band[1]),
        "background": manifest.background is None or len(manifest.background) == 3,
        "calibration": calibration is None
        or (
            calibration.distances == sorted(calibration.distances)
            and len(calibration.distances) == len(calibration.errors)
        ),
        "amplitude_response": response is None
        or len(response["cosines"]) == len(response["sines"]) == len(response["fixed"]) == inputs,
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
    entries = _read_entries(folder)
    if entries["format_version"] > FORMAT_VERSION:
        raise PhasesyncError(
            f"The model in {folder} has format version {entries['format_version']}, which is newer "
            f"than this phasesync reads (version {FORMAT_VERSION}). Upgrade phasesync."
        )
    if entries["format_version"] < 1:
        raise damaged(folder, f"there is no format version {entries['format_version']}")
    values = {}
    for entry in fields(Manifest):
        with suppress(ValidationError):
            values[entry.name] = convert(entries.get(entry.name), entry.type)
    wrong = [entry.name for entry in fields(Manifest) if entry.name not in values]
    if not wrong:
        manifest = Manifest(**values)
        wrong = [key for key, right in _consistent(manifest).items() if not right]
    if wrong:
        raise damaged(folder, f"'{wrong[0]}' in {MANIFEST_FILE} is missing or has a wrong value")
    return manifest
