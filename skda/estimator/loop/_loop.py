"""The time loop, which all filters share."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from skda._random import resume_generator
from skda.core._quantiles import MAX_WIDTH
from skda.estimator._run import Run
from skda.estimator.loop._monitor import Monitor
from skda.estimator.loop._replay import Replays
from skda.estimator.loop._series import SeriesSteps
from skda.estimator.loop._step import FilterStep
from skda.estimator.loop._stepper import Outcome, Stepper
from skda.labels._estimates import Estimate, Stretch
from skda.methods._method import Method, Scan, Scans, resized
from skda.model.bound._rows import Part, Rows
from skda.model.sensing._outlook import Cloud


@dataclass
class TimeLoop:
    """Takes a run through some rows. The run itself is left as it was."""

    method: Method[Any]
    rows: Rows
    start: Run
    name: str
    outlier_threshold: float | None = None
    sets_aside: bool = False
    verbose: bool = False
    replays: Replays | None = None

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
        self._last, self._shows = start.last, bool(emit or foresee) and not watch
        self._shown = start.shown if rows.channels and self._belief is start.belief else None
        monitor = Monitor(start.tally, start.series, self.name, method.traits.advice)
        step = FilterStep(method, self.generator, self.keeps_quantiles)
        self._stepper = Stepper(step, rows, monitor, self.outlier_threshold, foresee)
        scan = None if watch or foresee else self._scan()
        k, shown = 0, self.verbose and len(rows) > 1
        with tqdm(None, self.name, len(rows), unit="time") if shown else nullcontext() as bar:
            while k < len(rows):
                scanned = scan and scan.filtered(k, self._belief, self._roster)
                found = self._take(k, *scanned) if scanned else self._row(k)
                if emit and found is not None:
                    emit(found)
                k += (n_rows := len(found) if isinstance(found, Stretch) else 1)
                if bar is not None:
                    bar.update(n_rows)
        monitor.close()
        state, opening = self.generator.get_state(), self.replays.kept() if self.replays else None
        parts = self._belief, state, rows.timeline, monitor.tally, self._roster, rows.layouts
        return Run(*parts, self._last, opening=opening, shown=self._shown)

    def smoothed(self) -> list[Stretch] | None:
        """All at once, if the model is linear."""
        start, scan = self.start, self._scan()
        found = scan.smoothed(start.belief, start.roster) if scan else None
        monitor = Monitor(start.tally, start.series, self.name, self.method.traits.advice)
        for stretch in found or ():
            monitor.add_rows(stretch)
        monitor.close()
        return found

    def _scan(self) -> Scan | None:
        if self.outlier_threshold is None and isinstance(self.method, Scans):
            return self.method.scan(self.rows)
        return None

    def _take(self, k: int, belief: Any, estimates: Stretch) -> Stretch:
        if self._roster is not None:
            self._roster.close_rows(self.rows, slice(k, k + len(estimates)))
        self._stepper.monitor.add_rows(estimates)
        self._belief = self._analysed = belief
        self._last, self._shown = estimates.copy_at(-1), None
        return estimates

    def _row(self, k: int) -> Estimate | None:
        """The estimate of a row; or none, for a row between two analyses."""
        stepper, part = self._stepper, Part(None, self.rows.gaps[k])
        if self.rows.between[k]:
            stepper.check(k, part, self._belief)
            self._belief = stepper.pass_by(k, part, self._belief)
            return None
        if self.replays and k in self.replays.due:
            self._belief = self.replays.replayed(k, self._belief, self._roster, self.generator)
            self._analysed, self._shown = self._belief, None
        if self._roster is None:
            stepper.check(k, part, self._belief)
            (outcome,) = stepper.take(k, part, self._belief)
            self._belief = outcome.found.belief
            found = self._last = self._recorded(outcome)
        else:
            series = SeriesSteps(
                stepper, self._roster, self.sets_aside, self._recorded, self._shows, self._shown
            )
            self._belief, found, self._last = series.row(k, self._belief, self._last)
            self._shown = series.shown
        stepper.outliers, stepper.earlier, self._analysed = [], (), self._belief
        return found

    def _recorded(self, outcome: Outcome) -> Estimate:
        estimate = self._stepper.counted(outcome.part, outcome.estimate, outcome.found.alarms)
        if self._watch:
            before = outcome.part.of(self._analysed, self.method.model.batch)
            self._watch(outcome._replace(before=before))
        return estimate
