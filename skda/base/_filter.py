"""What all filters add to an estimator: a method, and the time loop that runs it."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any

import pandas as pd
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._checks import check_choice, check_integer, check_positive
from skda._random import draw_seed, make_generator
from skda.base._attributes import parameter_means, parameter_stds, sample_params
from skda.base._batches import drawn, resized, started
from skda.base._estimator import Estimator
from skda.base._forecasting import ForecastCollector, FreeRun, Runs
from skda.base._loop import TimeLoop
from skda.base._protocol import Method, Restarts, Smooths, evenly_weighted
from skda.base._replay import Replays
from skda.base._requirements import require_known_parameters
from skda.base._resuming import Emit, resume
from skda.base._smoothing import Smoothing
from skda.base._state import FilterState, ReplayBuffer
from skda.data._estimates import Estimate, EstimateBlock, History, Outlier
from skda.data._grid import Grid
from skda.data._record import Record
from skda.data._series import labels_of
from skda.data._timeline import interval_numbers
from skda.io._fingerprint import widened
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Rows


class Filter(Estimator):
    """The base of all filters: it runs the :class:`Method` that ``build`` returns.

    A subclass names and stores its settings in ``__init__``, with ``model`` first, as in
    scikit-learn. It may name any that all filters share, which otherwise keep their defaults:
    ``outlier_threshold``, ``on_failure``, ``max_history``, ``max_delay``, ``random_state``,
    ``device``, ``dtype`` and ``verbose``.
    """

    outlier_threshold: float | None = None
    on_failure: str = "raise"
    analysis_interval: Any = None
    replay_rows: int = 0

    @abstractmethod
    def build(self, model: BoundModel) -> Method[Any]:
        """The filter's equations for a model, with its present settings."""

    @property
    def outliers_(self) -> pd.DataFrame:
        """The values that the gross-error check set aside, at the times that ``analysis_`` holds.

        ``position`` counts along the sensor's unmasked, flattened output, and ``departure`` is in
        predicted standard deviations. Independent series add a column for each of their dimensions.
        """
        check_is_fitted(self)
        found = [(at.label, *outlier) for at in self._history for outlier in at.outliers]
        return self._with_series(pd.DataFrame(found, columns=["time", *Outlier._fields]))

    @property
    def failures_(self) -> pd.DataFrame:
        """The independent series that were set aside, each with its ``time`` and ``error``."""
        check_is_fitted(self)
        failures = self._run.series_status.failures if self._run.series_status else {}
        found = [(time, error, series) for series, (time, error) in failures.items()]
        return self._with_series(pd.DataFrame(found, columns=["time", "error", "series"]))

    @torch.inference_mode(False)
    @torch.no_grad()
    def smooth(self, X: Any, lag: int | None = None) -> xr.Dataset:
        """Estimate the state, and any parameters, at each time of X from later data too.

        X continues or restarts the record as in ``predict``, and the estimator does not change.

        Parameters
        ----------
        X : as for ``fit``
        lag : int, optional
            How many later rows each estimate uses, and so how many are held in memory. Each row
            then costs a pass back through that many. By default all are held, for a single pass.

        Returns
        -------
        Dataset
            Laid out like ``analysis_``, with the filter's own diagnostics.
        """
        check_integer("lag", lag, 0, [None])
        model, record, start = resume(self, X)
        if not isinstance(method := self.build(model), Smooths):
            raise TypeError(
                f"{type(self).__name__} cannot smooth: {type(method).__name__} has no "
                "backward_kernel."
            )
        loop = self._loop(replace(method, is_smoothing=True), record, start)
        estimates: Sequence[Estimate | EstimateBlock] | None = (
            loop.smoothed() if lag is None else None
        )
        if estimates is None:
            estimates = Smoothing(loop, lag, self._side_generator("smooth", None)).run()
        return (
            self._labeller_for(model.series)
            .dataset(History(estimates))
            .isel(time=record.asked_rows)
        )

    @property
    def _n_replayed(self) -> int:
        """Up to how many rows with data are filtered again."""
        check_integer("replay_rows", self.replay_rows, 0)
        return int(self.replay_rows)

    def _check(self, model: BoundModel) -> None:
        if type(self.build(model)).parameter_moments is Method.parameter_moments:
            require_known_parameters(model, self)

    def _with_series(self, table: pd.DataFrame) -> pd.DataFrame:
        series, index = self._run.series, table.pop("series").to_numpy(int)
        for dim, labels in reversed(labels_of(series, index).items()) if series else ():
            table.insert(0, dim, labels, allow_duplicates=True)
        return table

    def _saved_state(self) -> dict[str, Any]:
        if self._belief_schema is None and is_dataclass(self._run.belief):
            raise TypeError(
                f"{type(self).__name__} keeps a {type(self._run.belief).__name__}, and a "
                "checkpoint holds no classes. Let its belief be a dict of tensors."
            )
        return super()._saved_state()

    @torch.no_grad()
    def _start(
        self, model: BoundModel, record: Record, seed: int, trained_prior: Any = None
    ) -> FilterState:
        return self._begun(self.build(model), record, seed)

    def _begun(self, method: Method[Any], record: Record, seed: int) -> FilterState:
        replay_buffer = ReplayBuffer() if self._n_replayed else None
        return replace(FilterState.begun(method, record, seed), replay_buffer=replay_buffer)

    @torch.no_grad()
    def _admitting(
        self, model: BoundModel, run: FilterState, series: Grid
    ) -> tuple[BoundModel, FilterState]:
        generator = make_generator(self._seed, f"joined {run.timeline.n_rows}", model.like.device)
        if (belief := resized(self.build(model), run.belief, generator)) is not run.belief:
            run = replace(run, belief=belief, shown=None)
        model = self._binding.bind(self, self._grid, series)
        self._check(model)
        method = self.build(model).sized_like(run.belief)
        fresh = started(method, model.starting_at(run.timeline), generator)
        return model, run.admitting(series, fresh)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _assimilate(
        self,
        model: BoundModel,
        record: Record,
        run: FilterState,
        emit: Emit | None = None,
    ) -> FilterState:
        loop = self._loop(self.build(model), record, run)
        return replace(loop.run(emit), ranges=widened(run.ranges, model, loop.rows))

    def _cut_before(self, model: BoundModel, record: Record, run: FilterState, row: int) -> int:
        if self.analysis_interval is None or record.times is None:
            return row
        numbers = interval_numbers(record.times, model.clock, run.timeline, self.analysis_interval)
        return int(numbers.searchsorted(numbers[row]))

    def _loop(self, method: Method[Any], record: Record, run: FilterState) -> TimeLoop:
        check_positive("outlier_threshold", self.outlier_threshold, [None])
        check_choice("on_failure", self.on_failure, ["raise", "set_aside"])
        interval = (
            self.analysis_interval
            if record.tables or set(record.arrays) & set(method.model.sensors)
            else None
        )
        is_exact = method.traits.takes_exact_values
        rows = Rows(method.model, record, run.timeline, run.layouts, interval, is_exact)
        if (scenarios := rows.inputs.scenarios) and not method.traits.takes_scenarios:
            raise ValueError(
                f"The input {next(iter(scenarios))!r} is an ensemble over 'member', which "
                f"{type(self).__name__} cannot carry. Pass its mean, call simulate, or use an "
                "ensemble or a bootstrap particle filter."
            )
        sets_aside, name = self.on_failure == "set_aside", type(self).__name__
        loop = TimeLoop(method, rows, run, name, self.outlier_threshold, sets_aside, self.verbose)
        replay_buffer = self._n_replayed and self.analysis_interval is None and run.replay_buffer
        if (
            replay_buffer
            and isinstance(method, Restarts)
            and method.model.unknowns.is_constant.any()
        ):
            loop.replays = Replays(method, self._refilter, record, replay_buffer, self._n_replayed)
        return loop

    def _refilter(self, method: Method[Any], record: Record, run: FilterState) -> FilterState:
        return replace(self._loop(method, record, run), sets_aside=True, verbose=False).run()

    def _predict_rows(
        self, model: BoundModel, record: Record, run: FilterState, collector: ForecastCollector
    ) -> None:
        loop = self._loop(self.build(model), record, run)
        collector.open(loop.rows)
        loop.run(on_forecast=collector.add)

    def _run_free(
        self,
        model: BoundModel,
        record: Record,
        run: FilterState,
        n: int,
        generator: torch.Generator,
        collector: ForecastCollector,
    ) -> None:
        own = self.build(model)
        states, values = drawn(own, own.draw_jointly, run.belief, n, generator)
        belief = Runs(*evenly_weighted(model.domain.clip(states).contiguous(), values))
        method = FreeRun(model, belief)
        stream = make_generator(draw_seed(generator), "free run", generator.device)
        loop = self._loop(
            method, record, replace(run, belief=belief, random_state=stream.get_state())
        )
        collector.open(loop.rows)
        loop.run(on_forecast=collector.add)

    def _draw(self, model: BoundModel, belief: Any, n: int, generator: torch.Generator) -> Tensor:
        return drawn(method := self.build(model), method.draw, belief, n, generator)

    def _draw_parameters(
        self, model: BoundModel, belief: Any, n: int, generator: torch.Generator
    ) -> Tensor:
        return drawn(method := self.build(model), method.draw_parameters, belief, n, generator)


class JointFilter(Filter):
    """A :class:`Filter` whose method estimates the unknown parameters too.

    It has ``params_``, ``params_std_`` and ``sample_params``. Its method must define
    ``parameter_moments`` and ``draw_jointly``.
    """

    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
