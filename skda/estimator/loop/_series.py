"""One row of many independent series, of which some may wait, and some may fail."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch

from skda.core._batch import as_batch, join, take
from skda.core.devices._dtypes import dtype_name
from skda.estimator._roster import Roster
from skda.estimator.loop._step import idle_diagnostics
from skda.estimator.loop._stepper import Outcome, Stepper, in_parts
from skda.labels._estimates import Estimate, idle_estimate, with_estimate
from skda.labels._series import name_series
from skda.methods._parameter_checks import ModelRefusedError
from skda.model.bound._rows import Part


@dataclass
class SeriesSteps:
    """``record`` counts a step that has succeeded."""

    stepper: Stepper
    roster: Roster
    sets_aside: bool
    record: Callable[[Outcome], Estimate]

    def row(self, k: int, belief: Any, last: Estimate | None) -> tuple[Any, Estimate, Estimate]:
        """The belief and the estimate; and each series' latest estimate, which ``last`` was."""
        stepper, roster, method = self.stepper, self.roster, self.stepper.step.method
        model, rows, n_series = method.model, stepper.rows, roster.series.size
        like = np.empty(model.grid.size, dtype_name(model.like.dtype))
        names = ["n_observed", "n_outliers", *idle_diagnostics(method)]
        whole = idle_estimate(rows.labels[k], like, model.unknowns.size, names, n_series)
        beliefs, places, waiting = [], [], np.ones(n_series, bool)
        for series, gap in list(roster.due(rows, k, model.dynamics)):
            for part in stepper.parts(k, series, gap):
                for outcome in self._attempt(k, part, belief):
                    index, own = outcome.part.index, outcome.found.belief
                    whole = with_estimate(whole, index, self.record(outcome))
                    beliefs.append(as_batch(own) if isinstance(index, int) else own)
                    places.append(torch.as_tensor(outcome.part.selector, device="cpu").view(-1))
                    waiting[index] = False
        roster.close_row(~waiting, rows.gaps[k])
        latest = whole
        if last is not None and (paused := waiting & roster.live).any():
            pairs = zip(last.moments, whole.moments, strict=True)
            latest = whole.with_moments(np.where(paused[:, None], old, new) for old, new in pairs)
        if waiting.any():
            places.append(torch.from_numpy(np.flatnonzero(waiting)))
            beliefs.append(take(belief, places[-1]))
        outliers = tuple(sorted(stepper.outliers, key=lambda outlier: outlier.series))
        belief = beliefs[0] if len(beliefs) == 1 else join(beliefs, places)
        return belief, whole._replace(outliers=outliers), latest

    def _attempt(self, k: int, part: Part, belief: Any) -> list[Outcome]:
        """Where a step fails, its series are halved until those at fault stand alone."""
        try:
            return self._step(k, part, belief)
        except (Warning, MemoryError, TypeError, ModelRefusedError):  # no fault of one series
            raise
        except Exception as error:
            series, at_fault = np.ravel(cast(Any, part.series)), getattr(error, "at_fault", ())
            at_fault = np.ones(1, bool) if len(series) == 1 else at_fault
            is_known = len(at_fault) == len(series) and np.any(at_fault)
            for index in series[at_fault].tolist() if is_known else ():
                self._fail(k, index, error)
        rest = series[~np.asarray(at_fault)] if is_known else series
        halves = in_parts(rest, min(len(rest), 1) if is_known else 2, part.gap)
        return [outcome for half in halves for outcome in self._attempt(k, half, belief)]

    def _step(self, k: int, part: Part, belief: Any) -> list[Outcome]:
        self.stepper.check(k, part, belief)
        return self.stepper.take(k, part, belief)

    def _fail(self, k: int, series: int, error: Exception) -> None:
        roster = self.roster
        roster.failures[series] = self.stepper.rows.labels[k], f"{type(error).__name__}: {error}"
        if self.sets_aside and len(roster.failures) < roster.series.size:
            advice = "Such series are set aside and listed in failures_; their estimates are NaN."
            return self.stepper.monitor.note("failed", [series], f"{error} {advice}")
        name = f"Series {name_series(roster.series, [series])}"
        advice = "To go on without the series that fail, pass on_failure='set_aside'."
        advice = "Every series has failed." if self.sets_aside else advice
        if type(error) in (ValueError, FloatingPointError):
            raise type(error)(f"{name}: {error} {advice}") from error
        error.add_note(f"{name} raised this. {advice}")
        raise error
