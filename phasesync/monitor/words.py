"""The daemon's status as the page words it."""

import re
from collections import Counter
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

from controller.daemon.roster import SILENT
from controller.wire.codec import Message
from controller.wire.messages import STATUS_IN_WORDS, ActuatorTerms, Goal, Stage, Status
from phasesync.cli.console import frequency_span
from phasesync.monitor.changes import Condition
from phasesync.reports.daemon_status import NO_MODEL, NO_PLANT, UNSTIMULATED, stimulus_in_words
from phasesync.reports.run_words import actuator_in_words

LISTED_FAULTS = 8
JUST_JOINED = "just_joined"
PATH = [stage.value for stage in Stage if stage != Stage.FAILED]
_MEANINGS: dict[str, str] = {
    **{status.value: words for status, words in STATUS_IN_WORDS.items()},
    SILENT: "silent, and out of the coupling",
    JUST_JOINED: "has said hello, and has had no command yet",
}
_INTENDED = (Status.OK, Status.PAUSED, Status.NOT_STARTED, Status.FINISHED, JUST_JOINED)

Report = Mapping[str, Any]  # as `phasesync status --json` prints it, or one plant of that


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def for_the_page(sentence: str) -> str:
    """Our messages mark a command with backticks, as for a terminal."""
    return re.sub(r"`([^`]+)`", r"“\1”", sentence)


def _meaning(status: str) -> str:
    return for_the_page(_MEANINGS.get(status, status))


def is_sending(plant: Report) -> bool:
    return plant["status"] not in (SILENT, JUST_JOINED)


def has_shared_electrode(plant: Report) -> bool:
    return bool(_actuator(plant).shared)


def _at_fault(plant: Report) -> bool:
    return any(status not in _INTENDED for status in plant["statuses"])


def _unstimulated(plant: Report) -> bool:
    return plant.get("stage") in UNSTIMULATED


def _failed(plant: Report) -> bool:
    return plant.get("stage") == Stage.FAILED


def _in_words(plant: Report) -> str:
    idle = {Status.NOT_STARTED: "no stimulus at this stage"} if _unstimulated(plant) else {}
    words = "; ".join(idle.get(status) or _meaning(status) for status in plant["statuses"])
    return words + (f" (channel {', '.join(plant['stuck'])})" if plant["stuck"] else "")


def _actuator(plant: Report) -> ActuatorTerms:
    return ActuatorTerms(**plant.get("actuator", {}))


def _missed(report: Report) -> bool:
    return report.get("goal") == Goal.MISSED


def _goal_in_words(report: Report, scatter: bool) -> str:
    error = report["pattern_error"]
    parts = [
        report["goal"],
        None if error is None else f"order {error:.2f}" if scatter else f"{error:.2f} rad off",
        _count(report["slips"], "slip") if report["slips"] else None,
    ]
    return ", ".join(filter(None, parts))


def goal_panel(status: Report) -> dict[str, Any] | None:
    if not status.get("goal"):
        return None
    scatter = status["target"] == "scatter"
    return {
        "words": _goal_in_words(status, scatter) if status["sending"] else "no plant is sending",
        "missed": _missed(status),
        "measure": "order parameter" if scatter else "error of the pattern",
        "unit": "" if scatter else "rad",
    }


def plant_row(plant: Report, scatter: bool) -> dict[str, Any]:
    words, faults = _in_words(plant), plant["faults"]
    if faults and plant["oscillators"] > 1:
        listed = ", ".join(map(str, faults[:LISTED_FAULTS])) + "…" * (len(faults) > LISTED_FAULTS)
        words += f" ({_count(len(faults), 'oscillator')} at fault: {listed})"
    if pulses := plant.get("pulses"):
        words += f" · {_count(pulses['given'], 'pulse')}, {pulses['sham']:,} sham"
    if plant.get("goal") and is_sending(plant):
        words += f" · goal {_goal_in_words(plant, scatter)}"
    if _actuator(plant).given():
        words += f" · stimulus: {actuator_in_words(_actuator(plant))}"
    frequency = frequency_span(plant.get("frequencies", []))
    cells = [plant["name"], f"{plant['oscillators']:,}", f"{plant['rate']:,.0f}", frequency, words]
    return {"plant": plant["name"], "cells": cells, "fault": _at_fault(plant) or _missed(plant)}


def _probe_in_words(status: Report) -> str:
    known = f", Z known to {error:.0%}" if (error := status["response_error"]) else ""
    return f"a probe, at {_count(status['cycles'], 'cycle')}{known}"


def stages_panel(status: Report) -> dict[str, Any] | None:
    """Under `serve --learn`, with the least advanced plants first."""
    if "stage" not in status:
        return None
    plants = sorted(status["plants"], key=lambda plant: list(Stage).index(plant["stage"]))
    rows = [
        {
            "plant": plant["name"],
            "stage": plant["stage"],
            "path": [plant["stage"]] if _failed(plant) else PATH,
            "progress": plant["progress"],
            "doing": for_the_page(plant["doing"]),
        }
        for plant in plants
    ]
    return {"stage": status["stage"] or "waiting for a plant", "plants": rows}


def unknown_phases(status: Report) -> str:
    unknown = sum(plant.get("stage") != Stage.CONTROLLING for plant in status["plants"])
    if status.get("model") or not unknown:
        return ""
    return f"Not known for {_count(unknown, 'plant')} without a model."


def summary(status: Report) -> str:
    plants = status["plants"]
    parts = [
        status.get("model"),
        f"models in {status['learn']}" if "learn" in status else None,
        _probe_in_words(status) if "cycles" in status else None,
        status["endpoint"],
        f"lockstep of {status['lockstep']}" if status["lockstep"] else "free-running",
        status["target"] if status.get("goal") else None,
        f"clock at {clock:g}" if (clock := status.get("clock_frequency")) else None,
        f"gain {status['gain']:g}" if status.get("gain") is not None else None,
        f"{_count(sum(plant['oscillators'] for plant in plants), 'oscillator')} "
        f"on {_count(len(plants), 'plant')}",
        f"recording to {status['recording']['file']}" if "recording" in status else None,
    ]
    return " · ".join(filter(None, parts))


def concerns(status: Report) -> list[str]:
    """What an experimenter should look at now, with every reason that no stimulus can be given."""
    stages = Counter(plant.get("stage") for plant in status["plants"])
    faulty = sum(_at_fault(plant) and not _failed(plant) for plant in status["plants"])
    waiting = sum(plant["status"] == JUST_JOINED for plant in status["plants"])
    stimulus = stimulus_in_words(status)
    recording = status.get("recording", {}).get("fault")
    advice = for_the_page(status.get("advice") or "")
    notes = [
        *(
            f"{_count(stages[stage], 'plant')} {stage}"
            for stage in Stage
            if stages[stage] and stage != Stage.CONTROLLING
        ),
        None if stimulus in ("on", NO_PLANT, NO_MODEL) else f"The stimulus is {stimulus}",
        f"{_count(waiting, 'plant')} not yet answered" if waiting else None,
        f"{_count(faulty, 'plant')} at fault" if faulty else None,
        None if status["plants"] else "No plant is connected",
        recording and f"Recording: {for_the_page(recording)}",
        f"The goal is missed. {advice}".strip() if _missed(status) else None,
    ]
    return list(filter(None, notes))


def conditions(status: Report) -> dict[str, Condition]:
    """Each thing whose change is worth a line, and how it stands."""
    paused = bool(status.get("paused"))
    found = {"The stimulus": Condition(stimulus_in_words(status), by_operator=paused)}
    if status.get("gain") is not None:
        found["The gain"] = Condition(f"{status['gain']:g}", by_operator=True)
    if clock := status.get("clock_frequency"):
        found["The clock's frequency"] = Condition(f"{clock:g}", by_operator=True)
    if goal := status.get("goal"):
        found["The goal"] = Condition(f"{status['target']}, {goal}", _missed(status))
    if recording := status.get("recording"):
        fault = recording["fault"]
        found["Recording"] = Condition(for_the_page(fault or "on"), bool(fault))
    for plant in status["plants"]:
        found[f"Plant “{plant['name']}”"] = Condition(
            _in_words(plant), _at_fault(plant), of_a_plant=True, at_end="gone"
        )
        if stage := plant.get("stage"):
            cause = f". {for_the_page(plant['doing'])}" if _failed(plant) else ""
            found[f"The stage of “{plant['name']}”"] = Condition(
                stage + cause, _failed(plant), of_a_plant=True
            )
    return found


def _shown(plant: Report, frame: Message) -> Report:
    """With `statuses`: a fault, even one that came and went since the last frame, and any halt."""
    status = JUST_JOINED if plant["t"] is None else plant["status"]
    begun = plant.get("stage") == Stage.PROBING and frame["start_at"] is None
    if begun and status == Status.NOT_STARTED:  # its last command is from when it was listening
        status = Status.OK
    fault = plant["fault"] or frame["recent_faults"].get(plant["name"])
    statuses = [each for each in dict.fromkeys([fault, status]) if each and each != Status.OK]
    return {**plant, "status": status, "statuses": statuses or [status]}


def status_in(frame: Message) -> Report:
    """While no plant is `sending`, the daemon's last latencies are no measure of now."""
    status = frame["status"]
    plants = sorted((_shown(each, frame) for each in status["plants"]), key=itemgetter("name"))
    sending = any(map(is_sending, plants))
    latency = status["latency_us"] if sending else dict.fromkeys(status["latency_us"])
    return status | {"plants": plants, "sending": sending, "latency_us": latency}
