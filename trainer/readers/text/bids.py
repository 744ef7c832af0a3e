"""A BIDS recording has no header. JSON files beside it, or in the folders above, describe it."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from trainer.readers.arrays.dataset import strings
from trainer.readers.table import Row
from trainer.readers.text.programs import Program
from trainer.readers.text.settings import Settings, step_of

LEVELS = 4  # of folders: the dataset, a subject, a session and a type of data


def sidecar(path: Path, first_row: Row) -> Settings | None:
    """A sidecar applies if its name has no part that the file's lacks. The nearest one wins."""
    if not (found := re.fullmatch(r"(.*_(physio|stim))\.tsv(\.gz)?", path.name)):
        return None
    stated: dict[str, Any] = {}
    parts = set(found[1].split("_"))
    for folder in reversed(path.absolute().parents[:LEVELS]):
        for file in sorted(folder.glob(f"*{found[2]}.json"), key=lambda own: len(own.name)):
            try:
                stated |= json.loads(file.read_bytes()) if {*file.stem.split("_")} <= parts else {}
            except (ValueError, TypeError) as error:
                raise PhasesyncError(f"Its sidecar {file} is no JSON object. Mend it.") from error
    if "SamplingFrequency" not in stated:
        return None
    names = strings(stated.get("Columns", []))
    if len(names) > len(first_row) or any(first_row[len(names) :]):
        raise PhasesyncError(
            f"It has {len(first_row)} columns, and its sidecar names {len(names)}. Mend Columns."
        )
    described = (stated.get(name) for name in names)
    units = strings([own.get("Units", "") if isinstance(own, dict) else "" for own in described])
    if not (step := step_of(str(stated["SamplingFrequency"]), "Hz", True)):
        raise PhasesyncError("Its sidecar's SamplingFrequency is no positive number. Mend it.")
    finish = partial(Program(spare="time(stamp)?").finished, {})  # the rate says it all, in seconds
    return Settings(*step, [], units, names, start=int(first_row == names), finish=finish)
