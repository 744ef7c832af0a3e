"""The tap that gives a `Learner` its models: stored ones at a hello, and new ones once trained."""

import sys
from pathlib import Path
from typing import Any, Self

from controller.control.events import Event, Join, Leave, Lesson, Skip, Step
from controller.control.settings import Change
from controller.daemon.log import log
from controller.daemon.server import Server
from controller.errors import PhasesyncError
from controller.learn.course import Course, Trainer, file_name
from controller.learn.learner import Learner
from controller.model.runtime import load_model
from controller.wire.messages import RANDOM_NAME, Hello, Stage

# Listening ends after so many samples. A live plant may be sampled finely, so it also gets time.
PATIENCE_SAMPLES, PATIENCE_SECONDS = 30_000, 60.0
PATIENCE_CYCLES = 100  # for a rhythm that has stopped to come back
LINE_SECONDS = 5.0  # between lines of progress, within a stage
SWITCH_SECONDS = 2e-4  # for which a course's thread may keep the interpreter from the loop
CLOSING_SECONDS = 5.0  # for a dataset. After that its run log stays, which `train` opens too


class Tutor:
    def __init__(self, learner: Learner, folder: Path, trainer: Trainer):
        self._learner, self._folder, self._trainer = learner, folder, trainer
        self._courses: dict[str, Course] = {}  # each name's last, until it has ended
        self._told: dict[Course, tuple[Stage, float, float]] = {}  # and when it began, and was told

    def __enter__(self) -> Self:
        sys.setswitchinterval(SWITCH_SECONDS)
        return self

    def __exit__(self, *_: object) -> None:
        for course in self._courses.values():
            course.cancel()
        for course in self._courses.values():
            course.join(CLOSING_SECONDS)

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
                if state.plant in self._courses:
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
        if (course := self._courses.get(plant)) and not course.ended.is_set():
            course.recorder.see(event)
            if course.student.probe.finished:
                course.stop()

    def _follow(self, plant: str, relearning: bool = False) -> bool:
        """Keep a plant's course in step with its student. Returns whether one has begun."""
        student, former = self._learner.students.get(plant), self._courses.get(plant)
        if former and former.student is student:
            return False
        if former:
            former.cancel()
        if not student or student.cause:
            return False
        course = Course(self._learner, student, self._folder, self._trainer, former, relearning)
        self._courses[plant] = course
        course.start()
        return True

    def tick(self, server: Server, now: float) -> None:
        for plant, course in list(self._courses.items()):
            wanted = (
                course.student is self._learner.students.get(plant) and not course.student.cause
            )
            if course.lesson:
                del self._courses[plant]
                self._told.pop(course, None)
                if wanted:
                    server.teach(course.lesson)
            elif wanted:
                self._watch(course, server, now)

    def _watch(self, course: Course, server: Server, now: float) -> None:
        student, plant = course.student, course.student.hello.plant
        stage, began, told = self._told.get(course, (None, now, now))
        if student.stage != stage or now - told > LINE_SECONDS:
            self._told[course] = student.stage, began, now
            log.info("Plant %r: %s", plant, student.describe()["doing"])
        if course.ended.is_set():
            return
        if course.opened.is_set() and (cause := course.recorder.flush()):
            self._give_up(course, server, f"The probe cannot be recorded: {cause}. Make room.")
        elif student.stage == Stage.PROBING and student.cycles_missed() > PATIENCE_CYCLES:
            cause = "The rhythm stopped under the probe. Check the oscillator, and lower --limit."
            self._give_up(course, server, cause)
        elif student.stage == Stage.LISTENING and student.samples > PATIENCE_SAMPLES:
            live = not (student.hello.simulated or self._learner.settings.lockstep)
            if not live or now - began > PATIENCE_SECONDS:
                cause = (
                    f"No steady rhythm was heard in {student.samples:,} samples, but for any hum. "
                    "Check the electrodes. For a rhythm of over 1,000 samples a cycle, send fewer."
                )
                self._give_up(course, server, cause)

    def _give_up(self, course: Course, server: Server, cause: str) -> None:
        course.cancel()
        server.teach(Lesson(course.student.hello.plant, cause=course.with_advice(cause)))

    def describe(self) -> dict[str, Any]:
        return {"learn": str(self._folder)}
