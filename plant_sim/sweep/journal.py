"""The runs that a sweep has finished, a line each, from which an interrupted one resumes."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from controller.storage.atomic import atomic_path
from controller.storage.outputs import cannot_write
from plant_sim.sweep.runs import SweepCondition, SweepOutcome, SweepSetup

FORMAT_VERSION = 1


def _heading(setup: SweepSetup) -> dict[str, Any]:
    """What must be the same for runs to belong in one table."""
    source = setup.source
    return {
        "format_version": FORMAT_VERSION,
        "model": setup.manifest.checksums,
        "system": hashlib.sha256(source.encode()).hexdigest() if source else setup.system,
        "--param": dict(setup.parameters),
        "--dt": setup.dt,
        "--actuate": setup.actuator,  # under a key that every release compares
        "--limit": setup.limit,
        "--compensate": setup.compensate,
    }


class SweepJournal:
    """Goes on with the journal at `path` if that is of the same sweep, or else begins one."""

    def __init__(
        self, path: Path, setup: SweepSetup, warn: Callable[[str], None] = lambda message: None
    ) -> None:
        self.path = path
        self.outcomes: dict[SweepCondition, SweepOutcome] = {}
        if path.exists():
            if not (difference := self._read(_heading(setup))):
                return
            warn(f"{path} {difference}, so this sweep begins anew.")
        with atomic_path(path) as draft:
            draft.write_text(json.dumps(_heading(setup)))

    def _read(self, heading: dict[str, Any]) -> str | None:
        """Take its runs, or say why they are not this sweep's."""
        try:
            first, *lines = self.path.read_bytes().splitlines()
            found = json.loads(first)
            newer = found["format_version"] > FORMAT_VERSION
        except OSError as error:
            raise cannot_write(self.path, error) from error
        except (ValueError, KeyError, TypeError):
            return "is not a sweep's journal"
        if newer:
            raise PhasesyncError(f"{self.path} is from a newer phasesync. Upgrade to resume it.")
        if differences := [key for key in heading if found.get(key) != heading[key]]:
            names = " and ".join(differences).replace("--actuate", "actuator")
            return f"is of a sweep with another {names}"
        for line in lines:
            with suppress(ValueError, TypeError):  # a line that was cut short is run again
                condition, outcome = json.loads(line)
                self.outcomes[SweepCondition(**condition)] = SweepOutcome(**outcome)
        return None

    def add(self, condition: SweepCondition, outcome: SweepOutcome) -> None:
        try:
            with self.path.open("a") as file:
                # The line break comes first, so that nothing is joined to a line cut short.
                file.write("\n" + json.dumps([condition._asdict(), outcome._asdict()]))
        except OSError as error:
            raise cannot_write(self.path, error) from error
        self.outcomes[condition] = outcome
