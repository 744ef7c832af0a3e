"""The daemon's status as Prometheus metrics. Importing this needs prometheus_client."""

from collections.abc import Iterator
from enum import StrEnum

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.wire.messages import Goal, Stage
from phasesync.monitor.words import Report

_QUANTILES = {"0.5": "p50", "0.99": "p99", "1": "max"}
_PATTERN_ERROR = "Rms radians from the pattern, or the order parameter for scatter."
_SLIPS = "Whole turns lost against the pattern."
_OF_EACH_PLANT = {
    "oscillators": (GaugeMetricFamily, "oscillators", "Oscillators that the plant carries."),
    "answered": (CounterMetricFamily, "states_answered", "States that got a command."),
    "skipped": (CounterMetricFamily, "states_skipped", "States overtaken by a newer one."),
    "pattern_error": (GaugeMetricFamily, "plant_pattern_error", _PATTERN_ERROR),
    "slips": (GaugeMetricFamily, "plant_slips", _SLIPS),
    "progress": (GaugeMetricFamily, "plant_stage_progress", "From 0 to 1, within its stage."),
}


def _of_the_daemon(status: Report) -> Iterator[Metric]:
    recording = status.get("recording")
    gauges = {
        "order_parameter": (status["order_parameter"], "1 when all oscillators are in phase."),
        "pattern_error": (status.get("pattern_error"), _PATTERN_ERROR),
        "slips": (status.get("slips"), _SLIPS),
        "clock_frequency": (status.get("clock_frequency"), "Cycles in a unit of model time."),
        "gain": (status.get("gain"), "The coupling strength."),
        "paused": (status.get("paused"), "Whether an operator has paused the stimulus."),
        "recording_ok": (recording and not recording["fault"], "Whether the log is being written."),
    }
    for name, (value, meaning) in gauges.items():
        if value is not None:
            yield GaugeMetricFamily(f"phasesync_{name}", meaning, value=float(value))
    latency = GaugeMetricFamily(
        "phasesync_latency_seconds", "From a state's arrival to its command.", labels=["quantile"]
    )
    for quantile, key in _QUANTILES.items():
        if (microseconds := status["latency_us"][key]) is not None:
            latency.add_metric([quantile], microseconds / 1e6)
    refusals = CounterMetricFamily("phasesync_refusals", "Messages refused.", labels=["code"])
    for code, count in status["errors"].items():
        refusals.add_metric([code], count)
    yield from (latency, refusals)


def _of_the_plants(plants: list[Report]) -> Iterator[Metric]:
    for key, (kind, name, meaning) in _OF_EACH_PLANT.items():
        family = kind(f"phasesync_{name}", meaning, labels=["plant"])
        for plant in plants:
            if plant.get(key) is not None:
                family.add_metric([plant["name"]], plant[key])
        yield family
    faulty = GaugeMetricFamily(
        "phasesync_oscillators_at_fault", "Oscillators that are given zero.", labels=["plant"]
    )
    statuses = GaugeMetricFamily(
        "phasesync_plant_status",
        "1 for the plant's status, and for a fault behind a pause.",
        labels=["plant", "status"],
    )
    for plant in plants:
        faulty.add_metric([plant["name"]], len(plant["faults"]))
        for status in plant["statuses"]:
            statuses.add_metric([plant["name"], status], 1)
    yield from (faulty, statuses)
    if pulsed := [plant for plant in plants if "pulses" in plant]:
        pulses = GaugeMetricFamily("phasesync_pulses", "Pulses so far.", labels=["plant", "kind"])
        for plant in pulsed:
            for outcome, count in plant["pulses"].items():
                pulses.add_metric([plant["name"], outcome], count)
        yield pulses


def _one_of(key: str, choices: type[StrEnum], meaning: str, status: Report) -> Iterator[Metric]:
    """1 for the present choice and 0 for the others, for the daemon and for each plant."""
    overall = GaugeMetricFamily(f"phasesync_{key}", meaning, labels=[key])
    own = GaugeMetricFamily(f"phasesync_plant_{key}", "The same by plant.", labels=["plant", key])
    reports = [
        (overall, [], status),
        *((own, [plant["name"]], plant) for plant in status["plants"]),
    ]
    for family, names, report in reports:
        for choice in choices if report.get(key) else ():
            family.add_metric([*names, choice.value], report[key] == choice)
    yield from (overall, own)


def _of_the_goal(status: Report) -> Iterator[Metric]:
    yield from _one_of("goal", Goal, "1 for how the goal stands.", status)
    if advice := status.get("advice"):
        yield InfoMetricFamily("phasesync_advice", "What would help.", {"advice": advice})


class _Snapshot(Collector):
    def __init__(self, status: Report | None):
        self._status = status

    def collect(self) -> Iterator[Metric]:
        up = self._status is not None
        yield GaugeMetricFamily("phasesync_up", "Whether the daemon answers.", value=up)
        if self._status:
            yield from _of_the_daemon(self._status)
            yield from _of_the_goal(self._status)
            yield from _one_of("stage", Stage, "1 for how far learning is.", self._status)
            yield from _of_the_plants(self._status["plants"])


def metrics_text(status: Report | None) -> bytes:
    """With the daemon gone, only `phasesync_up` is given, so that nothing stale is stored."""
    return generate_latest(_Snapshot(status))
