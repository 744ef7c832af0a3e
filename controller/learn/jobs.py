"""The work on disk of `serve --learn`: record each probe, have it trained, and find stored models.

A plant's files are made on a thread of their own, so that no disk holds up the loop.
"""

import math
import os
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol, Self
from urllib.parse import quote

from controller.control.events import Event, Join, Leave, Lesson, Skip, Step
from controller.control.settings import Change
from controller.daemon.log import log
from controller.daemon.server import Server
from controller.errors import PhasesyncError
from controller.learn.learner import Learner, UntrainedPlant
from controller.model.folder import as_model, write_folder
from controller.model.runtime import Model, load_model
from controller.probe.recording import LINE_SECONDS, ProbeRecorder
from controller.storage.outputs import claim
from controller.wire.messages import RANDOM_NAME, Hello, Stage

# Listening ends after so many samples. A live plant may be sampled finely, so it also gets time.
PATIENCE_SAMPLES, PATIENCE_SECONDS = 30_000, 60.0
PATIENCE_CYCLES = 100  # for a rhythm that has stopped to come back
MAX_NAME = 100  # of a file, which leaves room for its number and its suffix
_TRAINERS = threading.Semaphore(os.cpu_count() or 1)  # more at once would only take more memory

SWITCH_SECONDS = 2e-4  # for which a job's thread may keep the interpreter from the loop
CLOSING_SECONDS = 5.0  # for a dataset. After that its run log stays, which `train` opens too


class TrainerRun(Protocol):
    """A run of the trainer, in another process."""

    def follow(self, progress: Callable[[str, float], None]) -> None:
        """Until it ends. Raises PhasesyncError unless it has written the model."""

    def stop(self) -> None: ...


Trainer = Callable[[Path, Path], AbstractContextManager[TrainerRun]]  # from a dataset, to a folder


def file_name(plant: str) -> str:
    """Any name becomes one plain part of a path, and no two become the same."""
    name = quote(plant, safe="", errors="replace").replace(".", "%2E")
    if len(name) <= MAX_NAME:
        return name
    return f"{name[:MAX_NAME]}.{zlib.crc32(name.encode()):08x}"


class LearningJob(threading.Thread):
    """It records a plant's probe, and then has the model trained. `lesson` is the outcome.

    It begins once the `former` job of that name has let go of the files.
    """

    def __init__(
        self,
        learner: Learner,
        pending: UntrainedPlant,
        folder: Path,
        trainer: Trainer,
        former: "LearningJob | None",
        relearning: bool,
    ):
        super().__init__(daemon=True)
        self.pending, self._learner, self._trainer, self._former = pending, learner, trainer, former
        self._model = folder / file_name(pending.hello.plant)
        self._dataset = folder / f"{self._model.name}.npz"
        self.recorder = ProbeRecorder(self._dataset, pending.probe)
        self.recorder.see(Join(pending.hello, pending.welcome))
        self.opened, self.ended = threading.Event(), threading.Event()  # of the recording
        self.lesson: Lesson | None = None
        self._relearning, self._cancelled = relearning, False
        self._training: TrainerRun | None = None
        self._began, self._logged = math.inf, (Stage.LISTENING, -math.inf)

    def see(self, event: Event) -> None:
        """Record it. Once the probe has finished, the training begins."""
        if not self.ended.is_set():
            self.recorder.see(event)
            if self.pending.probe.finished:
                self.ended.set()

    def obstacle(self, now: float) -> str | None:
        """Log the progress. Returns why the probe cannot go on, if so."""
        pending, stage = self.pending, self.pending.stage
        self._began = min(self._began, now)
        if stage != self._logged[0] or now - self._logged[1] > LINE_SECONDS:
            self._logged = stage, now
            log.info("Plant %r: %s", pending.hello.plant, pending.describe()["doing"])
        if self.ended.is_set():
            return None
        if self.opened.is_set() and (cause := self.recorder.flush()):
            return f"The probe cannot be recorded: {cause}. Make room."
        if stage == Stage.PROBING and pending.cycles_missed() > PATIENCE_CYCLES:
            return "The rhythm stopped under the probe. Check the oscillator, and lower --limit."
        live = not (pending.hello.simulated or self._learner.settings.lockstep)
        waited = not live or now - self._began > PATIENCE_SECONDS
        if stage == Stage.LISTENING and pending.samples > PATIENCE_SAMPLES and waited:
            return (
                f"No steady rhythm was heard in {pending.samples:,} samples, but for any hum. "
                "Check the electrodes. For a rhythm of over 1,000 samples a cycle, send fewer."
            )
        return None

    def cancel(self) -> None:
        """Keep the dataset, and do no more."""
        self._cancelled = True
        self.ended.set()
        if self._training:
            self._training.stop()

    def run(self) -> None:
        plant = self.pending.hello.plant
        try:
            self.lesson = Lesson(plant, self._learn())
        except PhasesyncError as error:
            self.lesson = Lesson(plant, cause=self.with_advice(str(error)))
        except Exception as error:  # whatever it is, the other plants carry on
            self.lesson = Lesson(plant, cause=self.with_advice(f"Learning broke off: {error!r}."))
        self.ended.set()

    def with_advice(self, cause: str) -> str:
        kept = f" The probe's data is in {self._dataset}." * self.opened.is_set()
        again = "To try again, give its name to `phasesync status --relearn`."
        return f"{' '.join(cause.split())}{kept} {again}"

    def _learn(self) -> Model:
        if self._former:
            self._former.join()
            self._former = None
        say = partial(log.info, "%s")
        with ExitStack() as stack:
            (model,) = stack.enter_context(claim([self._model], kind=as_model, say=say))
            stack.enter_context(claim([self._dataset], say=say))
            with self.recorder:
                if self._relearning:  # so that it is not served again, even if no new one comes
                    model.vacate()
                self.opened.set()
                self.ended.wait()
            for warning in self.recorder.save().warnings:
                log.warning("Plant %r: %s", self.pending.hello.plant, warning)
            return self._train(Path(stack.enter_context(TemporaryDirectory())) / "model")

    def _train(self, draft: Path) -> Model:
        pending = self.pending
        pending.training = "Waiting for the training of other plants", 0.0
        with _TRAINERS:
            self._check_wanted()
            pending.training = "Starting the trainer", 0.0
            with self._trainer(self._dataset, draft) as self._training:
                self._check_wanted()
                self._training.follow(lambda *step: setattr(pending, "training", step))
        model = load_model(draft)
        model.name = str(self._model)
        training = model.manifest.training | {"plant": pending.identity}
        model.manifest = replace(model.manifest, training=training)
        for warning in model.manifest.warnings:
            log.warning("Plant %r: %s", pending.hello.plant, warning)
        self._learner.rehearse(pending.hello, model)
        self._check_wanted()
        write_folder(self._model, model.manifest, model.graphs)
        return model

    def _check_wanted(self) -> None:
        if self._cancelled:
            raise PhasesyncError("Learning was stopped.")


class LearningJobs:
    """A tap that gives a `Learner` its models: stored ones at a hello, and new ones later."""

    def __init__(self, learner: Learner, folder: Path, trainer: Trainer):
        self._learner, self._folder, self._trainer = learner, folder, trainer
        self._jobs: dict[str, LearningJob] = {}  # each name's last, until it has ended

    def __enter__(self) -> Self:
        sys.setswitchinterval(SWITCH_SECONDS)
        return self

    def __exit__(self, *_: object) -> None:
        for job in self._jobs.values():
            job.cancel()
        for job in self._jobs.values():
            job.join(CLOSING_SECONDS)

    def stored_lesson(self, hello: Hello) -> Lesson | None:
        """The model that this very plant was given before, if there is one."""
        folder, name = self._folder / file_name(hello.plant), hello.plant
        if RANDOM_NAME.fullmatch(name) or self._learner.knows(hello) or not folder.exists():
            return None
        try:
            model = load_model(folder)
            if not self._learner.is_its_own(hello, model):
                raise PhasesyncError(
                    "It is of another plant, or of other channels, inputs, band or dt."
                )
            self._learner.rehearse(hello, model)
        except PhasesyncError as cause:
            log.info("Plant %r is probed anew, and not given %s. %s", name, folder, cause)
            return None
        log.info("Plant %r gets its stored model, %s", name, folder)
        return Lesson(name, model, stored=True)

    def see(self, event: Event) -> None:
        if isinstance(event, Step):
            for state, command in zip(event.states, event.commands, strict=True):
                if state.plant in self._jobs:
                    self._record(state.plant, Step([state], [command]))
        elif isinstance(event, Skip):
            self._record(event.state.plant, event)
        elif isinstance(event, Join):
            if not self._follow(event.hello.plant):
                self._record(event.hello.plant, event)
        elif isinstance(event, Leave):
            self._follow(event.plant)
        elif isinstance(event, Change) and event.relearn is not None:
            self._follow(event.relearn, relearning=True)

    def _record(self, plant: str, event: Event) -> None:
        if job := self._jobs.get(plant):
            job.see(event)

    def _follow(self, plant: str, relearning: bool = False) -> bool:
        """Keep a plant's job in step with its probe. Returns whether one has begun."""
        pending, former = self._learner.untrained.get(plant), self._jobs.get(plant)
        if former and former.pending is pending:
            return False
        if former:
            former.cancel()
        if not pending or pending.cause:
            return False
        job = LearningJob(self._learner, pending, self._folder, self._trainer, former, relearning)
        self._jobs[plant] = job
        job.start()
        return True

    def tick(self, server: Server, now: float) -> None:
        for plant, job in list(self._jobs.items()):
            pending = job.pending
            wanted = pending is self._learner.untrained.get(plant) and not pending.cause
            if job.lesson:
                del self._jobs[plant]
                if wanted:
                    server.teach(job.lesson)
            elif wanted and (cause := job.obstacle(now)):
                job.cancel()
                server.teach(Lesson(plant, cause=job.with_advice(cause)))

    def describe(self) -> dict[str, Any]:
        return {"learn": str(self._folder)}
