"""A BIDS recording has no header. JSON files beside it, or in the folders above, describe it."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from trainer.readers.arrays.dataset import positive_number, strings
from trainer.readers.table import Row
from trainer.readers.text.programs import Program
from trainer.readers.text.settings import Settings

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
    if len(names) != len(first_row):
        raise PhasesyncError(
            f"It has {len(first_row)} columns, and its sidecar names {len(names)}. Mend Columns."
        )
    units = strings([stated.get(name, {}).get("Units", "") for name in names])
    dt = 1 / positive_number(stated["SamplingFrequency"], "SamplingFrequency")
    return Settings(dt, "s", [], units, names, finish=partial(Program().finished, {}))
