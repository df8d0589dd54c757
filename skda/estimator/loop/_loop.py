"""The time loop, which all filters share."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from skda._random import resume_generator
from skda.core._quantiles import MAX_WIDTH
from skda.core.devices._compiler import compiler_paused
from skda.core.tape._library import Library
from skda.estimator._run import Run
from skda.estimator.loop._fusing import n_rows_to_fuse
from skda.estimator.loop._leaps import Leap, Leaps
from skda.estimator.loop._monitor import Monitor
from skda.estimator.loop._repeats import Repeats, Shelf
from skda.estimator.loop._replay import Replays
from skda.estimator.loop._series import SeriesSteps
from skda.estimator.loop._step import FilterStep
from skda.estimator.loop._stepper import Outcome, Stepper
from skda.labels._estimates import Estimate, Stretch
from skda.methods._method import Method, resized
from skda.model.bound._rows import Part, Rows
from skda.model.sensing._outlook import Cloud


@dataclass
class TimeLoop:
    """Takes a run through some rows. The run itself is left as it was.

    ``shelf`` holds the tapes of earlier records, under the same settings.
    """

    method: Method[Any]
    rows: Rows
    start: Run
    name: str
    outlier_threshold: float | None = None
    sets_aside: bool = False
    verbose: bool = False
    replays: Replays | None = None
    shelf: Shelf | None = None

    def run(
        self,
        emit: Callable[[Any], None] | None = None,
        watch: Callable[[Outcome], None] | None = None,
        foresee: Callable[[int, Any, Cloud], None] | None = None,
    ) -> Run:
        """``emit`` gets the estimate at each time, or a stretch of them; and ``watch`` each step.

        ``foresee`` gets each forecast, with its row and the index of its series.
        """
        method, rows, start = self.method, self.rows, self.start
        self.keeps_quantiles = emit is not None and method.model.width <= MAX_WIDTH
        self.generator = resume_generator(start.random_state, method.model.like.device)
        self._belief = self._analysed = resized(method, start.belief, self.generator)
        self._roster, self._watch = start.roster and start.roster.copy(), watch
        self._last = start.last
        monitor = Monitor(start.tally, start.series, self.name, method.advice)
        step = FilterStep(method, self.generator, self.keeps_quantiles)
        self._stepper = Stepper(step, rows, monitor, self.outlier_threshold, foresee)
        leaps = None if watch or foresee else self._leaps()
        self.repeats = None if watch or foresee else self._repeats(step)
        k, shown = 0, self.verbose and len(rows) > 1
        with tqdm(None, self.name, len(rows), unit="time") if shown else nullcontext() as bar:
            while k < len(rows):
                leap = leaps and leaps.attempt(k, self._belief, self._roster)
                is_taping = self.repeats is not None and self.repeats.shelf.is_open
                with compiler_paused() if is_taping else nullcontext():
                    found = self._take(k, leap) if leap else self._rows_from(k)
                if emit and found is not None:
                    emit(found)
                k += (n_rows := len(found) if isinstance(found, Stretch) else 1)
                if bar is not None:
                    bar.update(n_rows)
        monitor.close()
        state, opening = self.generator.get_state(), self.replays.kept() if self.replays else None
        parts = self._belief, state, rows.timeline, monitor.tally, self._roster, rows.layouts
        return Run(*parts, self._last, opening=opening)

    def smoothed(self) -> list[Stretch] | None:
        """All at once, if the model is linear."""
        start, leaps = self.start, self._leaps()
        found = leaps.smoothed(start.belief, start.roster) if leaps else None
        monitor = Monitor(start.tally, start.series, self.name, self.method.advice)
        for stretch in found or ():
            monitor.add_rows(stretch)
        monitor.close()
        return found

    def _leaps(self) -> Leaps | None:
        is_plain = self.method.leaps and self.outlier_threshold is None
        return Leaps(self.method.model, self.rows) if is_plain and Leaps.pay(self.rows) else None

    def _repeats(self, step: FilterStep) -> Repeats | None:
        if self.method.model.execution.compile:
            pays = Library.pays(n_rows_to_fuse(self.rows, self._belief))
        else:
            pays = self.shelf is not None or Library.pays(len(self.rows))
        if not pays or self.outlier_threshold or not Repeats.suit(self.method, self.rows):
            return None
        return Repeats(step, self.rows, self.shelf or Shelf())

    def _take(self, k: int, leap: Leap) -> Stretch:
        n, roster = len(leap.estimates), self._roster
        if roster is not None:
            gaps = self.rows.gaps
            roster.close_row(..., gaps[k + n - 1], n - 1 - (n > 1 and not gaps[k].n_steps))
        self._stepper.monitor.add_rows(leap.estimates)
        self._belief = self._analysed = leap.belief
        self._last = leap.estimates.copy_at(-1)
        return leap.estimates

    def _rows_from(self, k: int) -> Estimate | Stretch | None:
        """The estimates of one row or more; or none, for a row between two analyses."""
        stepper, part = self._stepper, Part(None, self.rows.gaps[k])
        if self.rows.between[k]:
            stepper.check(k, part, self._belief)
            self._belief = stepper.pass_by(k, part, self._belief)
            return None
        if self.replays and k in self.replays.due:
            self._belief = self.replays.replayed(k, self._belief, self._roster, self.generator)
            self._analysed = self._belief
        if self._roster is None:
            stepper.check(k, part, self._belief)
            found = self._played(k, part) or self._step_alone(k, part)
        else:
            series = SeriesSteps(stepper, self._roster, self.sets_aside, self._recorded)
            self._belief, found, self._last = series.row(k, self._belief, self._last)
        stepper.outliers, stepper.earlier, self._analysed = [], (), self._belief
        return found

    def _played(self, k: int, part: Part) -> Estimate | Stretch | None:
        """From tapes, up to the next row at which a check or a replay is due."""
        check, replays = self.method.model.step_check, self.replays.due if self.replays else ()
        stop = min(len(self.rows), k + 1 + check.n_before_next, *(n for n in replays if n > k))
        if not (self.repeats and (played := self.repeats.play(range(k, stop), self._belief))):
            return None
        self._belief, estimates, alarms = played
        check.pass_over(len(estimates) - 1)
        if estimates.params.size or self._stepper.monitor.has_alarms_standing:
            for pair in zip(estimates, alarms, strict=True):
                self._stepper.counted(part, *pair)
        else:
            self._stepper.monitor.add_rows(estimates)
        self._last = estimates.copy_at(-1)
        return estimates if len(estimates) > 1 else self._last

    def _step_alone(self, k: int, part: Part) -> Estimate:
        (outcome,) = self._stepper.take(k, part, self._belief)
        if self.repeats is not None:
            self.repeats.learn(k, self._belief, outcome.found)
        self._belief = outcome.found.belief
        self._last = self._recorded(outcome)
        return self._last

    def _recorded(self, outcome: Outcome) -> Estimate:
        estimate = self._stepper.counted(outcome.part, outcome.estimate, outcome.found.alarms)
        if self._watch:
            before = outcome.part.of(self._analysed, self.method.model.batch)
            self._watch(outcome._replace(before=before))
        return estimate
