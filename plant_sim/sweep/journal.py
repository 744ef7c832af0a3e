"""The runs that a sweep has finished, a line each, from which an interrupted one resumes."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from controller.storage.atomic import atomic_path
from controller.storage.outputs import cannot_write
from plant_sim.sweep.runs import Condition, Outcome, Setup

FORMAT_VERSION = 1


def _heading(setup: Setup) -> dict[str, Any]:
    """What must be the same for runs to belong in one table."""
    source = setup.source
    return {
        "format_version": FORMAT_VERSION,
        "model": setup.manifest.checksums,
        "system": hashlib.sha256(source.encode()).hexdigest() if source else setup.system,
        "--param": dict(setup.parameters),
        "--dt": setup.dt,
        "--actuate": list(setup.actuate),
        "--limit": setup.limit,
        "--compensate": setup.compensate,
    }


class Journal:
    def __init__(self, path: Path, setup: Setup) -> None:
        self.path = path
        self.outcomes: dict[Condition, Outcome] = {}
        if path.exists():
            self._read(_heading(setup))
        else:
            with atomic_path(path) as draft:
                draft.write_text(json.dumps(_heading(setup)))

    def _read(self, heading: dict[str, Any]) -> None:
        try:
            first, *lines = self.path.read_bytes().splitlines()
            found = json.loads(first)
            newer = found["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise PhasesyncError(
                f"{self.path} cannot be read as a sweep's journal. Choose another --out."
            ) from error
        if newer:
            raise PhasesyncError(f"{self.path} is from a newer phasesync. Upgrade to resume it.")
        if differences := [key for key in heading if found.get(key) != heading[key]]:
            raise PhasesyncError(
                f"{self.path.parent} holds a sweep with another {' and '.join(differences)}. "
                "Choose another --out, or remove that folder."
            )
        for line in lines:
            with suppress(ValueError, TypeError):  # a line that was cut short is run again
                condition, outcome = json.loads(line)
                self.outcomes[Condition(**condition)] = Outcome(**outcome)

    def add(self, condition: Condition, outcome: Outcome) -> None:
        try:
            with self.path.open("a") as file:
                # The line break comes first, so that nothing is joined to a line cut short.
                file.write("\n" + json.dumps([condition._asdict(), outcome._asdict()]))
        except OSError as error:
            raise cannot_write(self.path, error) from error
        self.outcomes[condition] = outcome
