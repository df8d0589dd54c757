"""The scikit-learn face that all estimators share."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import torch
import xarray as xr
from sklearn import get_config
from sklearn.base import TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._random import RandomState, make_generator, resolve_seed
from skda.core._angles import shortest
from skda.estimator._arguments import check_integer
from skda.estimator._binding import Binding
from skda.estimator._checkpoint import storable
from skda.estimator._run import Belief, Run
from skda.estimator._saving import save_estimator
from skda.filters._requirements import require_same_unknowns
from skda.labels._clock import joined
from skda.labels._grid import Grid
from skda.labels._record import Record, read_record
from skda.labels._results import (
    Estimate,
    feature_names,
    pack_estimates,
    to_dataset,
    unpack_estimates,
)
from skda.labels._samples import time_chunks
from skda.labels._truth import read_times, read_truth
from skda.model._component import Portable
from skda.model._initial import initial_grid
from skda.model._priors import parameter_labels
from skda.model._state_space import StateSpaceModel
from skda.model.bound._fingerprint import fingerprint
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import expected_of, grid_from_data, with_known_shapes
from skda.space._domain import with_periods

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


class Estimator(TransformerMixin, Portable, ABC):
    """Reads data, keeps the history and answers queries. A subclass runs the records."""

    model: StateSpaceModel
    max_history: int | None
    random_state: RandomState
    device: Any
    dtype: Any
    verbose: bool

    _grid: Grid
    _sizes_itself: bool
    _parameter_shapes: dict[str, tuple[int, ...]]
    n_features_in_: int
    _seed: int
    _run: Run
    _history: deque[Estimate]
    _binding: Binding
    # A cache. It is a dict, so that filling it leaves the estimator's attributes as they were.
    _results: dict[str, xr.Dataset]

    @abstractmethod
    def _check(self, model: BoundModel) -> None:
        """Refuse settings, and models, that this filter cannot run."""

    @abstractmethod
    def _start(self, model: BoundModel, record: Record, seed: int, learnt: Any = None) -> Run: ...

    @abstractmethod
    def _assimilate(
        self,
        model: BoundModel,
        record: Record,
        run: Run,
        emit: Callable[[Estimate], None] | None = None,
    ) -> Run:
        """Run a record, and hand each estimate to ``emit``."""

    @abstractmethod
    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor: ...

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

        Any split of a record gives the same result as ``fit`` on the whole.
        """
        if not self.__sklearn_is_fitted__():
            self._begin(X, one_row=True, keep=self.max_history)
            return self
        check_integer("max_history", self.max_history, 0, [None])
        model, run = self._running()
        rows: deque[Estimate] = deque(maxlen=self.max_history)
        run = self._continue(model, self._pieces(X), run, rows.append, one_row=True)
        if self._history.maxlen != self.max_history:
            self._history = deque(self._history, self.max_history)
        for back, row in zip(range(1, len(self._history) + 1), reversed(run.revised), strict=False):
            self._history[-back] = row
        self._history.extend(rows)
        self._run, self._results = run, {}
        return self

    def predict(self, X: Any = None, return_std: bool = False) -> Any:
        """Estimate the state at the times of X, without changing the estimator.

        Times after the fitted record continue from it, and times from its start run again from
        ``initial``. Rows with no times continue, unless they are the very record fitted.

        Parameters
        ----------
        X : as for ``fit``, optional
            With no X, the current estimate.
        return_std : bool, default=False

        Returns
        -------
        state : DataArray
        state_std : DataArray, if ``return_std``
        """
        check_is_fitted(self)
        result = self._current() if X is None else self._to_dataset(self._replay(X))
        return (result["state"], result["state_std"]) if return_std else result["state"]

    def transform(self, X: Any) -> np.ndarray:
        """``predict`` as a table, with one column for each unmasked cell."""
        return self._table(self._replay(X), X)

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """``fit``, returning the table of estimates from the same pass."""
        return self._table(self._begin(X, one_row=False, keep=None), X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns of ``transform``."""
        check_is_fitted(self)
        return feature_names(self._grid)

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
        model, run = self._running()
        rows: list[Estimate] = []
        self._assimilate(model, read_times(times, model.inputs, model.grid), run, rows.append)
        return self._to_dataset(rows)

    def sample(self, n: int = 1, random_state: RandomState = None) -> xr.DataArray:
        """Draw states from the current posterior, over the dimension ``sample``.

        By default the draws follow from the estimator's own seed and position, so a second call
        repeats them; pass ``random_state`` for others.
        """
        check_integer("n", n, 1)
        with torch.inference_mode(False), torch.no_grad():
            belief, generator = (
                self._running()[1].belief,
                self._side_generator("sample", random_state),
            )
            return self._label_states(self._draw(belief, n, generator), "sample")

    def score(self, X: Any, y: Any = None) -> float:
        """The mean one-step-ahead log predictive density for each observed value.

        X continues or restarts the record as in ``predict``. Given the true states ``y``, the
        score is minus the RMSE instead.
        """
        check_is_fitted(self)
        if y is not None:
            rows = self._replay(X)
            truth = read_truth(y, self._grid, [row.label for row in rows])
            if truth is not None:
                errors = torch.from_numpy(np.stack([row.state for row in rows]) - truth)
                period = self._bound_model().domain.period
                errors = shortest(errors, None if period is None else period.cpu())
                squares = np.ma.masked_invalid(errors.square().numpy())
                return -float(np.sqrt(squares.mean(1)).mean())
        total, count = self._predictive_density(*self._resume(X))
        if not count:
            raise ValueError("X holds no observed value, so it has no score.")
        return total / count

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, which :func:`load` resumes from. The file is replaced in one step."""
        check_is_fitted(self)
        assert self._run.last is not None
        state = self._run.last.state
        model = self._bound_model()
        save_estimator(self, path, fingerprint(model, state))

    @property
    def analysis_(self) -> xr.Dataset:
        """The estimates over ``time``, with diagnostics. ``max_history`` bounds its length."""
        check_is_fitted(self)
        if "analysis" not in self._results:
            self._results["analysis"] = self._to_dataset(self._history)
        return self._results["analysis"]

    @property
    def state_(self) -> xr.DataArray:
        """The current mean."""
        return self.predict()

    @property
    def log_likelihood_(self) -> float:
        """The log predictive density, summed over the record."""
        check_is_fitted(self)
        return self._run.log_likelihood

    @torch.inference_mode(False)
    def _begin(self, X: Any, one_row: bool, keep: int | None) -> deque[Estimate]:
        """Run a new record, and only then let go of the old one."""
        check_integer("max_history", self.max_history, 0, [None])
        if not isinstance(self.model, StateSpaceModel):
            raise TypeError(f"model must be a skda.StateSpaceModel, not {self.model!r}.")
        binding, grid = Binding(self.model), initial_grid(self.model.initial)
        X, *later = self._pieces(X)
        sizes_itself = grid is None
        expected = expected_of(self.model, grid, one_row=one_row, estimator=type(self).__name__)
        if grid is None:
            record = read_record(X, expected)
            grid = grid_from_data(self.model, record)
            model = binding.bind(self, grid)
        else:
            model = binding.bind(self, grid)
            record = read_record(X, with_known_shapes(expected, model, {}))
        self._check(model)
        seed = resolve_seed(self.random_state)
        rows: deque[Estimate] = deque(maxlen=keep)
        run = self._assimilate(model, record, self._start(model, record, seed), rows.append)
        run = self._continue(model, later, run, rows.append)
        self.__dict__.update(
            _grid=grid,
            _sizes_itself=sizes_itself,
            _parameter_shapes=model.unknowns.shapes,
            _seed=seed,
            _binding=binding,
            _run=run,
            _history=deque(rows, self.max_history),
            _results={},
            n_features_in_=sum(int(np.prod(f.shape)) for f in record.arrays.values()),
        )
        return rows

    def _table(self, rows: Iterable[Estimate], X: Any) -> Any:
        """scikit-learn would give a DataFrame the index of X, whose rows may not be its times."""
        states = np.stack([row.state for row in rows])
        config = getattr(self, "_sklearn_output_config", {})
        if config.get("transform", get_config()["transform_output"]) != "pandas":
            return states
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        if index is None or (index.nlevels == 1 and len(index) == len(states)):
            return states
        return pd.DataFrame(states, pd.Index(joined([row.label for row in rows]), name="time"))

    def _predictive_density(
        self, model: BoundModel, record: Record, start: Run
    ) -> tuple[float, int]:
        end = self._assimilate(model, record, replace(start, log_likelihood=0.0, n_observed=0))
        return end.log_likelihood, end.n_observed

    def _saved_state(self) -> dict[str, Any]:
        return {
            "grid": self._grid,
            "sizes_itself": self._sizes_itself,
            "parameter_shapes": self._parameter_shapes,
            "seed": self._seed,
            "position": replace(self._run, revised=(), learnt=None),
            "history": pack_estimates(self._history),
            "n_features_in": self.n_features_in_,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            _grid=state["grid"],
            _sizes_itself=state["sizes_itself"],
            _parameter_shapes=state["parameter_shapes"],
            _seed=state["seed"],
            _binding=Binding(self.model),
            _run=state["position"],
            _history=deque(unpack_estimates(state["history"]), self.max_history),
            _results={},
            n_features_in_=state["n_features_in"],
        )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("skda."):
            storable(cls)

    def _bound_model(self) -> BoundModel:
        check_is_fitted(self)
        if self.model is not self._binding.source:
            self._binding = self._binding.renewed(self.model)
        model = self._binding.bind(self, self._grid)
        # A latent value is a quantile of the prior, and would mean another under a new one.
        moved = "latent" in self._run.belief and not self._binding.has_first_priors(model)
        require_same_unknowns(model, self._parameter_shapes, moved)
        self._check(model)
        return model

    def _running(self) -> tuple[BoundModel, Run]:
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
            self._binding = self._binding.renewed(self.model)
        if self.random_state is not random_state and self.random_state != random_state:
            self._reseed()
        return self

    def _reseed(self) -> None:
        self._seed = resolve_seed(self.random_state)
        self._run = self._run.reseeded(self._seed, torch.device("cpu"))

    def _read(self, model: BoundModel, X: Any, run: Run, one_row: bool) -> Record:
        expected = expected_of(
            model.declared, model.grid, one_row=one_row, estimator=type(self).__name__
        )
        if not one_row and _is_bare_vector(X) and self._sizes_itself:
            return read_record(X, replace(expected, shapes=dict.fromkeys(expected.shapes)))
        return read_record(X, with_known_shapes(expected, model, run.layouts))

    def _pieces(self, X: Any) -> list[Any]:
        return time_chunks(X)

    @torch.inference_mode(False)
    def _continue(
        self,
        model: BoundModel,
        pieces: list[Any],
        run: Run,
        emit: Callable[[Estimate], None],
        one_row: bool = False,
    ) -> Run:
        for piece in pieces:
            run = self._assimilate(model, self._read(model, piece, run, one_row), run, emit)
        return run

    @torch.inference_mode(False)
    def _resume(self, X: Any) -> tuple[BoundModel, Record, Run]:
        """Where a run that leaves the estimator alone takes up X."""
        model, run = self._running()
        record = self._read(model, X, run, one_row=False)
        if not run.timeline.restarts(model.clock, record):
            return model, record, run
        start = self._start(model, record, self._seed, run.learnt)
        return model, record, replace(start, layouts=run.layouts)

    def _replay(self, X: Any) -> list[Estimate]:
        rows: list[Estimate] = []
        first, *later = self._pieces(X)
        model, record, start = self._resume(first)
        self._continue(
            model, later, self._assimilate(model, record, start, rows.append), rows.append
        )
        return rows

    def _to_dataset(self, rows: Iterable[Estimate]) -> xr.Dataset:
        result = to_dataset(rows, self._grid, parameter_labels(self._parameter_shapes))
        return self._with_periods(result)

    def _with_periods(self, result: Labelled) -> Labelled:
        return with_periods(result, self._binding.declared.angles, self._grid)

    def _side_generator(self, purpose: str, random_state: RandomState) -> torch.Generator:
        """For draws that must leave the filter's own stream alone."""
        seed = self._seed if random_state is None else resolve_seed(random_state)
        purpose = f"{purpose} {self._run.timeline.n_rows}"
        return make_generator(seed, purpose, self._bound_model().like.device)

    def _current(self) -> xr.Dataset:
        assert self._run.last is not None
        return self._to_dataset([self._run.last]).isel(time=0)

    def _label_states(self, states: Tensor, dim: str) -> xr.DataArray:
        assert self._run.last is not None
        model = self._bound_model()
        states = model.domain.confine(states.to(model.like))
        labelled = self._with_periods(self._grid.label(states.cpu().numpy().copy(), (dim,)))
        return labelled.assign_coords(time=self._run.last.label).rename("state")

    def __getstate__(self) -> dict[str, Any]:
        twin, state = object.__new__(type(self)), dict(vars(self))
        if self.__sklearn_is_fitted__():
            state["_results"] = {}
        if "executor" in state:  # workers belong to the process that made them
            state["executor"] = None
        twin.__dict__ = state
        return Portable.__getstate__(twin)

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


def _is_bare_vector(X: Any) -> bool:
    return isinstance(X, np.ndarray | list | tuple | Tensor) and np.ndim(X) == 1
