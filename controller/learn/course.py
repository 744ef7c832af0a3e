"""One plant's files under `serve --learn`, made on a thread, so that no disk holds up the loop."""

import os
import threading
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Protocol
from urllib.parse import quote

from controller.control.events import Join, Lesson
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.learn.learner import Learner, Student
from controller.model.folder import as_model, write_folder
from controller.model.runtime import Model, load_model
from controller.probe.recording import ProbeRecorder
from controller.storage.outputs import claim

MAX_NAME = 100  # of a file, which leaves room for its number and its suffix
_TRAINERS = threading.Semaphore(os.cpu_count() or 1)  # more at once would only take more memory


class Training(Protocol):
    """A run of the trainer, in another process."""

    def follow(self, progress: Callable[[str, float], None]) -> None:
        """Until it ends. Raises PhasesyncError unless it has written the model."""

    def stop(self) -> None: ...


Trainer = Callable[[Path, Path], AbstractContextManager[Training]]  # from a dataset, to a folder


def file_name(plant: str) -> str:
    """Any name becomes one plain part of a path, and no two become the same."""
    name = quote(plant, safe="", errors="replace").replace(".", "%2E")
    if len(name) <= MAX_NAME:
        return name
    return f"{name[:MAX_NAME]}.{zlib.crc32(name.encode()):08x}"


class Course(threading.Thread):
    """It records a student's probe, and then has the model trained. `lesson` is the outcome.

    It begins once the `former` course of that name has let go of the files.
    """

    def __init__(
        self,
        learner: Learner,
        student: Student,
        folder: Path,
        trainer: Trainer,
        former: "Course | None",
        relearning: bool,
    ):
        super().__init__(daemon=True)
        self.student, self._learner, self._trainer, self._former = student, learner, trainer, former
        self._model = folder / file_name(student.hello.plant)
        self._dataset = folder / f"{self._model.name}.npz"
        self.recorder = ProbeRecorder(self._dataset, student.probe)
        self.recorder.see(Join(student.hello, student.welcome))
        self.opened, self.ended = threading.Event(), threading.Event()  # of the recording
        self.lesson: Lesson | None = None
        self._relearning, self._cancelled = relearning, False
        self._training: Training | None = None

    def stop(self) -> None:
        """End the recording, and train on it."""
        self.ended.set()

    def cancel(self) -> None:
        """Keep the dataset, and do no more."""
        self._cancelled = True
        self.ended.set()
        if self._training:
            self._training.stop()

    def run(self) -> None:
        plant = self.student.hello.plant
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
        with ExitStack() as stack:
            (model,) = stack.enter_context(claim([self._model], kind=as_model, say=_say))
            stack.enter_context(claim([self._dataset], say=_say))
            with self.recorder:
                if self._relearning:  # so that it is not served again, even if no new one comes
                    model.vacate()
                self.opened.set()
                self.ended.wait()
            for warning in self.recorder.save().warnings:
                log.warning("Plant %r: %s", self.student.hello.plant, warning)
            return self._train(Path(stack.enter_context(TemporaryDirectory())) / "model")

    def _train(self, draft: Path) -> Model:
        student = self.student
        student.training = "Waiting for the training of other plants", 0.0
        with _TRAINERS:
            self._check_wanted()
            student.training = "Starting the trainer", 0.0
            with self._trainer(self._dataset, draft) as self._training:
                self._check_wanted()
                self._training.follow(lambda *step: setattr(student, "training", step))
        model = load_model(draft)
        model.name = str(self._model)
        training = model.manifest.training | {"plant": student.identity}
        model.manifest = replace(model.manifest, training=training)
        for warning in model.manifest.warnings:
            log.warning("Plant %r: %s", student.hello.plant, warning)
        self._learner.rehearse(student.hello, model)
        self._check_wanted()
        write_folder(self._model, model.manifest, model.graphs)
        return model

    def _check_wanted(self) -> None:
        if self._cancelled:
            raise PhasesyncError("Learning was stopped.")


def _say(line: str) -> None:
    log.info("%s", line)
