"""The scikit-learn face that all estimators share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import torch
import xarray as xr
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._checks import check_integer, check_share
from skda._random import RandomState, make_generator, resolve_seed
from skda.base._binding import Binding
from skda.base._forecasting import (
    ForecastCollector,
    ObservationCollector,
    TrajectoryCollector,
    future_rows,
)
from skda.base._kept_rows import KeptRows
from skda.base._requirements import require_room, require_same_unknowns
from skda.base._resuming import Emit, caught_up, refuse_left_out_rows, resume, run_on
from skda.base._state import FilterState, RunningTotals, run_schema
from skda.base._streaming import stream, take_in
from skda.data._estimates import History, among_more_series
from skda.data._grid import Grid
from skda.data._matching import error_scales
from skda.data._record import Record
from skda.data._results import Labeller, state_table
from skda.data._samples import time_chunks
from skda.data._series import series_positions, split_series
from skda.data._truth import read_truth
from skda.io._checkpoint import save_estimator
from skda.io._fingerprint import Probe, fingerprint
from skda.io._schema import GRID, HISTORY, Schema
from skda.model._declarations import Covariate, portable_state, restored_state
from skda.model._initial import initial_grid
from skda.model._priors import parameter_labels
from skda.model._series import require_same_series
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.space._domain import read_angles, shortest

_NO_EFFECT_ON_ROWS = ("max_history", "max_delay", "verbose", "executor", "compile", "device")


class Estimator(TransformerMixin, BaseEstimator, ABC):
    """Reads data, keeps the history and answers queries. A subclass assimilates the records."""

    model: StateSpaceModel
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float64"
    verbose: bool = False

    _grid: Grid
    _sizes_itself: bool
    _parameter_shapes: dict[str, tuple[int, ...]]
    n_features_in_: int
    _seed: int
    _run: FilterState
    _history: History
    _kept: KeptRows
    _binding: Binding
    # A cache. It is a dict, so that filling it leaves the estimator's attributes as they were.
    _results: dict[str, xr.Dataset]
    # The keys of its belief in a checkpoint. None is for a belief that is a dict of tensors itself.
    _belief_schema: ClassVar[Schema | None] = None
    # Whether it holds parameters as quantiles of their priors, which then must not change.
    _keeps_latent: ClassVar[bool] = True

    @abstractmethod
    def _check(self, model: BoundModel) -> None:
        """Refuse settings, and models, that this filter cannot run."""

    @abstractmethod
    def _start(
        self, model: BoundModel, record: Record, seed: int, trained_prior: Any = None
    ) -> FilterState:
        """The state before a record's first row. A ``trained_prior`` is not trained again."""

    @abstractmethod
    def _assimilate(
        self,
        model: BoundModel,
        record: Record,
        run: FilterState,
        emit: Emit | None = None,
    ) -> FilterState:
        """Run a record, and hand each estimate to ``emit``."""

    @abstractmethod
    def _draw(self, model: BoundModel, belief: Any, n: int, generator: torch.Generator) -> Tensor:
        """Draw n states from a belief."""

    @abstractmethod
    def _predict_rows(
        self, model: BoundModel, record: Record, run: FilterState, collector: ForecastCollector
    ) -> None:
        """Run a record, and hand over each row's forecast from the rows before it."""

    @abstractmethod
    def _run_free(
        self,
        model: BoundModel,
        record: Record,
        run: FilterState,
        n: int,
        generator: torch.Generator,
        collector: ForecastCollector,
    ) -> None:
        """Hand over n draws of each row of a record that has no observations."""

    def _admitting(
        self, model: BoundModel, run: FilterState, series: Grid
    ) -> tuple[BoundModel, FilterState]:
        """The model and the run with more independent series, if the estimator takes any."""
        return model, run

    def _cut_before(self, model: BoundModel, record: Record, run: FilterState, row: int) -> int:
        """The latest row up to this one at which a record can be cut with no effect on results."""
        return 0

    def fit(self, X: Any, y: Any = None) -> Self:
        """Start from the model's ``initial`` and assimilate all of X.

        Parameters
        ----------
        X : Dataset, DataArray, DataFrame, Series, dict or array
            The observations. NaN means not observed.
        y : ignored
        """
        self._begin(X, one_row=False, keep=self.max_history)
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Assimilate one new time, or a block. It either succeeds or changes nothing.

        Any split of a record gives the same result as ``fit`` on the whole, to rounding. Rows may
        come up to ``max_delay`` rows late, and those that are assimilated already count only once.
        """
        if not self.__sklearn_is_fitted__():
            self._begin(X, one_row=True, keep=self.max_history)
            return self
        self._check_limits()
        new = History(most=self.max_history)
        run, kept = stream(self, X, new.append)
        if run.series and self._run.series and run.series is not self._run.series:
            places, size = series_positions(self._run.series, run.series), run.series.size
            self._history = History(among_more_series(old, places, size) for old in self._history)
        if self._history.most != self.max_history:
            self._history = History(self._history.pieces, self.max_history)
        if new.pieces:
            self._history.forget_from(np.atleast_1d(new.pieces[0].label)[0])
            self._history.revise(run.revised)
        for piece in new.pieces:
            self._history.append(piece)
        self._run, self._kept, self._results = run, kept, {}
        return self

    def predict(self, X: Any = None, return_std: bool = False) -> Any:
        """Estimate the state at the times of X, without changing the estimator.

        The rows of X follow the fitted rows before its first time, and never see later ones. Rows
        with no times continue the record, unless their values show them to be fitted ones.

        Parameters
        ----------
        X : as for ``fit``, optional
            With no X, the current estimate.
        return_std : bool, default=False

        Returns
        -------
        state : DataArray
        state_std : DataArray, if ``return_std``
            Both are Datasets if the state is one.
        """
        check_is_fitted(self)
        result = self._current() if X is None else Labeller.dataset(*self._estimates_for(X)[:2])
        moments = self._labeller.moments(result)
        return moments if return_std else moments[0]

    def transform(self, X: Any) -> np.ndarray:
        """``predict`` as a table, with one column for each unmasked cell."""
        _, estimates, record = self._estimates_for(X)
        return state_table(estimates, X, record.order, self._gives_pandas)

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """``fit``, returning the table of estimates from the same pass."""
        estimates, record = self._begin(X, one_row=False, keep=None)
        return state_table(estimates, X, record.order, self._gives_pandas)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns of ``transform``."""
        check_is_fitted(self)
        return self._labeller.feature_names()

    def forecast(self, times: Any) -> xr.Dataset:
        """Run on from the current estimate with no observations.

        Parameters
        ----------
        times : array of numbers or dates, Dataset or DataFrame
            Times after the fitted record. Labelled data also supplies the model's inputs.

        Returns
        -------
        Dataset
            Laid out like ``analysis_``.
        """
        model, run = caught_up(self)
        estimates = History()
        self._assimilate(model, future_rows(model, run, times, {}), run, estimates.append)
        return self._labeller_for(run.series).dataset(estimates)

    @torch.inference_mode(False)
    @torch.no_grad()
    def simulate(self, times: Any, n: int = 100, random_state: RandomState = None) -> xr.Dataset:
        """Draw futures: paths of the state from the current posterior, and the sensors' values.

        Parameters
        ----------
        times : as for ``forecast``
            Labelled data also supplies any errors that a sensor names.
        n : int, default=100
        random_state : int, RandomState or Generator, optional
            By default the estimator's, as for ``sample``.

        Returns
        -------
        Dataset
            Laid out like the result of :meth:`StateSpaceModel.simulate`, over ``sample``.
        """
        check_integer("n", n, 1)
        model, run = caught_up(self)
        require_room(model, n, "n")
        generator = self._user_generator("simulate", random_state)
        draws = TrajectoryCollector(model, generator, n)
        future = future_rows(model, run, times, model.errors)
        self._run_free(model, future, run, n, generator, draws)
        return draws.dataset(self._labeller_for(run.series))

    @torch.inference_mode(False)
    @torch.no_grad()
    def predict_observations(self, X: Any, quantiles: Sequence[float] = ()) -> xr.Dataset:
        """Predict each row of X from the rows before it, missing values too.

        X continues or restarts the record as in ``predict``, and the estimator does not change.

        Parameters
        ----------
        X : as for ``fit``
        quantiles : sequence of float, optional
            Probabilities, such as ``[0.05, 0.95]``. They are found from at least 4,000 draws.

        Returns
        -------
        Dataset
            For each sensor in X, ``<sensor>`` and ``<sensor>_std``, which includes the sensor's own
            noise; and ``<sensor>_quantile`` if any are asked for.
        """
        check_is_fitted(self)
        levels = np.ravel(quantiles).tolist()
        for level in levels:
            check_share("quantiles", level)
        model, record, start = resume(self, X)
        predictions = ObservationCollector(model, self._side_generator("predictions", None), levels)
        self._predict_rows(model, record, start, predictions)
        times = start.timeline.place(model.clock, record)[0]
        result = predictions.dataset(self._labeller_for(model.series), times)
        return result.isel(time=record.asked_rows)

    def sample(self, n: int = 1, random_state: RandomState = None) -> Any:
        """Draw states from the current posterior, over the dimension ``sample``.

        ``random_state`` is the estimator's by default. With None each call gives fresh draws, and
        with an integer they follow from it and from the position in the record.
        """
        check_integer("n", n, 1)
        with torch.inference_mode(False), torch.no_grad():
            model, run = self._running()
            draws = self._draw(model, run.latest, n, self._user_generator("sample", random_state))
            return self._label_states(draws, "sample")

    def score(self, X: Any, y: Any = None) -> float:
        """The mean one-step-ahead log predictive density for each observed value.

        X continues or restarts the record as in ``predict``. Given the true states ``y``, the
        score is minus the RMSE instead. If ``y`` holds several variables, each one's errors count
        in its own standard deviations, so that units do not matter.
        """
        check_is_fitted(self)
        refuse_left_out_rows(self, X)
        if y is not None:
            labeller, estimates, record = self._estimates_for(X)
            whole = estimates.stretch()
            truth = read_truth(y, labeller, list(whole.label), order=record.order)
            if truth is not None:
                errors = torch.from_numpy(whole.state - truth)
                period = self._bound_model().domain.period
                errors = shortest(errors, None if period is None else period.cpu())
                errors = errors / torch.from_numpy(error_scales(truth, self._grid, labeller.period))
                squares = np.ma.masked_invalid(errors.square().flatten(1).numpy())
                return -float(np.sqrt(squares.mean(1)).mean())
        total, count = self._predictive_density(*resume(self, X))
        if not count:
            raise ValueError("X holds no observed value, so it has no score.")
        return total / count

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, which :func:`load` resumes from. The file is replaced in one step."""
        self._save(path, {})

    def _save(self, path: str | PathLike[str], beside: dict[str, Any]) -> None:
        check_is_fitted(self)
        save_estimator(self, path, _fingerprint(self._bound_model(), self._run), **beside)

    @property
    def analysis_(self) -> xr.Dataset:
        """The estimates over ``time``, with diagnostics. ``max_history`` bounds its length."""
        check_is_fitted(self)
        if "analysis" not in self._results:
            self._results["analysis"] = self._labeller.dataset(self._history)
        return self._results["analysis"]

    @property
    def state_(self) -> Any:
        """The current mean: a DataArray, or a Dataset if the state is one."""
        return self.predict()

    @property
    def log_likelihood_(self) -> float:
        """The log predictive density, summed over the record and any independent series."""
        check_is_fitted(self)
        return float(self._run.totals.log_likelihood.sum())

    @torch.inference_mode(False)
    def _begin(self, X: Any, one_row: bool, keep: int | None) -> tuple[History, Record]:
        """Run a new record, and only then let go of the old one."""
        self._check_limits()
        binding, (first, *later) = Binding(self.model), self._pieces(X)
        model, record = binding.open(self, first, one_row)
        self._check(model)
        seed = resolve_seed(self.random_state)
        estimates = History(most=keep)
        start = self._start(model, record, seed)
        run, kept = take_in(self, model, record, later, start, KeptRows(), estimates.append)
        self.__dict__.update(
            _grid=model.grid,
            _sizes_itself=initial_grid(binding.declared) is None,
            _parameter_shapes=model.unknowns.shapes,
            _seed=seed,
            _binding=binding,
            _run=run,
            _kept=kept,
            _history=History(estimates.pieces, self.max_history),
            _results={},
            n_features_in_=len(record.tables)
            + sum(math.prod(a.shape) for a in record.arrays.values()),
        )
        return estimates, record

    def _check_limits(self) -> None:
        check_integer("max_history", self.max_history, 0, [None])
        check_integer("max_delay", self.max_delay, 0, ["auto"])

    @property
    def _gives_pandas(self) -> bool:
        config = getattr(self, "_sklearn_output_config", {})
        return config.get("transform", get_config()["transform_output"]) == "pandas"

    def _predictive_density(
        self, model: BoundModel, record: Record, start: FilterState
    ) -> tuple[float, int]:
        """A record's summed one-step log predictive density, and its count of values."""
        if record.asked is not None:
            estimates = History()
            self._assimilate(model, record, start, estimates.append)
            asked = np.isfinite(split_series(record.asked, model.series, np.nan).values)
            found = estimates.stretch().diagnostics
            return float(found["log_likelihood"][asked].sum()), int(
                found["n_observed"][asked].sum()
            )
        zero = replace(
            RunningTotals.empty(model.batch),
            n_surprises=start.totals.n_surprises,
            alarms=start.totals.alarms,
        )
        totals = self._assimilate(model, record, replace(start, totals=zero)).totals
        return float(totals.log_likelihood.sum()), int(totals.n_observed.sum())

    def _saved_state(self) -> dict[str, Any]:
        """All that fitting has found, under the keys of ``docs/checkpoints.md``."""
        runs = run_schema(self._belief_schema)
        return {
            "grid": GRID.dump(self._grid),
            "sizes_itself": self._sizes_itself,
            "parameter_shapes": self._parameter_shapes,
            "seed": self._seed,
            "n_features_in": self.n_features_in_,
            "run": runs.dump(self._run),
            "kept": self._kept.saved(runs),
            "history": HISTORY.dump(self._history.stretch()),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        runs = run_schema(self._belief_schema)
        self.__dict__.update(
            _grid=GRID.load(state["grid"]),
            _sizes_itself=state["sizes_itself"],
            _parameter_shapes=state["parameter_shapes"],
            _seed=state["seed"],
            n_features_in_=state["n_features_in"],
            _run=runs.load(state["run"]),
            _kept=KeptRows.restored(state.get("kept"), runs),
            _history=History([HISTORY.load(state["history"])], self.max_history),
            _binding=Binding(self.model),
            _results={},
        )

    def _bound_model(self) -> BoundModel:
        """The run's model as tensors, checked against the present settings."""
        if not self.__sklearn_is_fitted__():  # the check itself is slow beside a small step
            check_is_fitted(self)
        if self.model is not self._binding.source:
            self._renew_model()
            self._kept = self._kept.closed()
        model = self._binding.bind(self, self._grid, self._run.series)
        require_same_series(model)
        moved = self._keeps_latent and not self._binding.has_first_priors(model)
        require_same_unknowns(model, self._parameter_shapes, moved)
        self._check(model)
        return model

    def _running(self) -> tuple[BoundModel, FilterState]:
        """The model and the run, under the present settings."""
        model = self._bound_model()
        with torch.inference_mode(False):
            return model, self._run.to(model.like, self._seed)

    def set_params(self, **params: Any) -> Self:
        """Change settings. A running filter uses them from its next step on."""
        random_state = self.random_state
        super().set_params(**params)
        if not self.__sklearn_is_fitted__():
            return self
        if any(name.partition("__")[0] == "model" for name in params):
            self._renew_model()
        # Rows that were filtered under other settings must not be filtered again under these.
        others = [name for name, value in params.items() if not isinstance(value, Covariate)]
        if not all(name in _NO_EFFECT_ON_ROWS or name.endswith("__series") for name in others):
            self._kept = self._kept.closed()
        if self.random_state is not random_state and self.random_state != random_state:
            self._reseed()
        return self

    def _renew_model(self) -> None:
        """Go on with another model. It did not hold for the rows so far, so none is replayed."""
        self._binding = self._binding.renewed(self.model)
        self._run = replace(self._run, replay_buffer=None)

    def _reseed(self) -> None:
        self._seed = resolve_seed(self.random_state)
        self._run = self._run.reseeded(self._seed, torch.device("cpu"))

    def _pieces(self, X: Any) -> list[Any]:
        """X in the pieces that are read one after another."""
        return time_chunks(X)

    def _estimates_for(self, X: Any) -> tuple[Labeller, History, Record]:
        estimates = History()
        run, record = run_on(self, X, estimates.append)
        return self._labeller_for(run.series), estimates, record

    @property
    def _labeller(self) -> Labeller:
        return self._labeller_for(self._run.series)

    def _labeller_for(self, series: Grid | None) -> Labeller:
        angles = self._binding.declared.angles
        period = None if angles is None else read_angles(angles, self._grid)[1]
        return Labeller(
            self._grid,
            series,
            parameter_labels(self._parameter_shapes),
            period,
            self._run.timeline.zone,
        )

    def _user_generator(self, purpose: str, random_state: RandomState) -> torch.Generator:
        """A generator for draws that the user asked for: fresh ones, unless there is a seed."""
        chosen = self.random_state if random_state is None else random_state
        return self._side_generator(purpose, resolve_seed(chosen))

    def _side_generator(self, purpose: str, seed: int | None) -> torch.Generator:
        """A generator beside the filter's own. With no seed, it follows from the run's."""
        seed = self._seed if seed is None else seed
        purpose = f"{purpose} {self._run.timeline.n_rows}"
        return make_generator(seed, purpose, self._bound_model().like.device)

    def _current(self) -> xr.Dataset:
        assert self._run.last is not None
        return self._labeller.dataset(History([self._run.last])).isel(time=0)

    def _label_states(self, states: Tensor, dim: str) -> Any:
        assert self._run.last is not None
        model = self._bound_model()
        states = model.domain.confine(states.to(model.like))
        values = np.moveaxis(self._run.of_live_series(states.cpu().numpy()), -2, 0)
        labelled = self._labeller.states(values, (dim,)).assign_coords(
            self._labeller.time(self._run.last.label)
        )
        return labelled if self._grid.variables else labelled.rename("state")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if self.__sklearn_is_fitted__():
            state["_results"] = {}
        if "executor" in state:  # workers belong to the process that made them
            state["executor"] = None
        return portable_state(self, state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restored_state(state))

    def __sklearn_clone__(self) -> Self:
        settings = self.get_params(deep=False)
        copies = {n: v if n == "executor" else clone(v, safe=False) for n, v in settings.items()}
        twin = type(self)(**copies)
        if hasattr(self, "_sklearn_output_config"):
            twin._sklearn_output_config = dict(self._sklearn_output_config)
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_run" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _fingerprint(model: BoundModel, run: FilterState) -> dict[str, Any]:
    """The model's, taken around the latest estimate of the first series that has one."""
    assert run.last is not None
    mean, std = (part.reshape(-1, model.grid.size) for part in run.last.moments[:2])
    k, timeline = np.isfinite(mean).all(1).argmax(), run.timeline
    gap = model.dynamics.dt or timeline.gap or 1.0
    return fingerprint(model, Probe(mean[k], std[k], timeline.first, timeline.now, gap, run.ranges))
