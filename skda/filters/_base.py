"""The time loop and the scikit-learn face that all estimators share."""

import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
import xarray as xr
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor
from tqdm import tqdm

from skda._random import RandomState, make_generator, resolve_seed
from skda._warnings import FilterWarning
from skda.data._reader import Block, Step, expected_of, grid_from_data, with_known_shapes
from skda.data._record import Expected, Record, read_record
from skda.data._results import Row, feature_names, to_dataset
from skda.data._timeline import Timeline
from skda.data._truth import read_times, read_truth
from skda.filters._arguments import check_integer, read_device, read_dtype
from skda.model._grid import Grid
from skda.model._initial import initial_grid
from skda.model._priors import parameter_labels
from skda.model._state_space import StateSpaceModel
from skda.model._system import System

# What a filter knows at one time. Steps return a new one and never write into the old.
Belief = dict[str, Tensor]
Diagnostics = dict[str, float]

_DIVERGED_INNOVATION = 5.0
_DIVERGED_STEPS = 10


@dataclass(frozen=True)
class Position:
    """All that changes as a run goes on. Replacing it is what commits a ``partial_fit``."""

    belief: Belief
    random_state: Tensor
    timeline: Timeline
    layouts: dict[str, Grid] = field(default_factory=dict)
    log_likelihood: float = 0.0
    n_observed: int = 0
    n_surprises: int = 0
    last: Row | None = None


class BaseFilter(TransformerMixin, BaseEstimator, ABC):
    """Owns the time loop. A filter adds its first belief, its forecast and its update."""

    model: StateSpaceModel
    max_history: int | None
    random_state: RandomState
    device: Any
    dtype: Any
    verbose: bool

    _grid: Grid
    _sizes_itself: bool
    _parameter_shapes: dict[str, tuple[int, ...]]
    _seed: int
    _position: Position
    _history: deque[Row]
    # Caches. They are dicts, so that filling them leaves the estimator's attributes as they were.
    _bound: dict[str, System]
    _results: dict[str, xr.Dataset]

    # Reported at times with no observation; each filter adds its own.
    _idle_diagnostics: ClassVar[Diagnostics] = {"log_likelihood": 0.0, "innovation": np.nan}
    _divergence_advice = "Check the model and its noise levels."

    @abstractmethod
    def _check(self, system: System) -> None:
        """Refuse settings, and models, that this filter cannot run."""

    @abstractmethod
    def _initialize(self, system: System, generator: torch.Generator) -> Belief: ...

    @abstractmethod
    def _forecast(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> Belief: ...

    @abstractmethod
    def _update(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]: ...

    @abstractmethod
    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the state."""

    @abstractmethod
    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor: ...

    def _parameter_moments(self, system: System, belief: Belief) -> tuple[Tensor, Tensor]:
        return system.like, system.like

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
        system = self._running_system()
        record = self._read(X, one_row=True)
        rows: deque[Row] = deque(maxlen=self.max_history)
        position = self._assimilate(system, record, self._position, rows.append)
        if self._history.maxlen != self.max_history:
            self._history = deque(self._history, self.max_history)
        self._history.extend(rows)
        self._position, self._results = position, {}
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
        return np.stack([row.state for row in self._replay(X)])

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """``fit``, returning the table of estimates from the same pass."""
        return np.stack([row.state for row in self._begin(X, one_row=False, keep=None)])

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
        check_is_fitted(self)
        system = self._running_system()
        rows: list[Row] = []
        self._assimilate(system, read_times(times, system), self._position, rows.append)
        return self._to_dataset(rows)

    def sample(self, n: int = 1, random_state: RandomState = None) -> xr.DataArray:
        """Draw states from the current posterior, over the dimension ``sample``.

        By default the draws follow from the estimator's own seed and position, so a second call
        repeats them; pass ``random_state`` for others.
        """
        check_is_fitted(self)
        check_integer("n", n, 1)
        generator = self._side_generator("sample", random_state)
        with torch.no_grad():
            return self._label_states(self._draw(self._position.belief, n, generator), "sample")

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
                squares = np.ma.masked_invalid((np.stack([row.state for row in rows]) - truth) ** 2)
                return -float(np.sqrt(squares.mean(1)).mean())
        system, record, start = self._resume(X)
        end = self._assimilate(system, record, replace(start, log_likelihood=0.0, n_observed=0))
        if not end.n_observed:
            raise ValueError("X holds no observed value, so it has no score.")
        return end.log_likelihood / end.n_observed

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
        return self._position.log_likelihood

    def _begin(self, X: Any, one_row: bool, keep: int | None) -> deque[Row]:
        """Run a new record, and only then let go of the old one."""
        check_integer("max_history", self.max_history, 0, [None])
        if not isinstance(self.model, StateSpaceModel):
            raise TypeError(f"model must be a skda.StateSpaceModel, not {self.model!r}.")
        grid = initial_grid(self.model.initial)
        sizes_itself = grid is None
        expected = expected_of(self.model, grid, one_row=one_row, estimator=type(self).__name__)
        if grid is None:
            record = read_record(X, expected)
            grid = grid_from_data(self.model, record)
            system = self._bind(grid)
        else:
            system = self._bind(grid)
            record = read_record(X, with_known_shapes(expected, system, {}))
        self._check(system)
        seed = resolve_seed(self.random_state)
        rows: deque[Row] = deque(maxlen=keep)
        position = self._assimilate(system, record, self._start(system, record, seed), rows.append)
        self.__dict__.update(
            _grid=grid,
            _sizes_itself=sizes_itself,
            _parameter_shapes=system.unknowns.shapes,
            _seed=seed,
            _bound={"system": system},
            _position=position,
            _history=deque(rows, self.max_history),
            _results={},
            n_features_in_=sum(int(np.prod(f.shape)) for f in record.fields.values()),
        )
        return rows

    def _bind(self, grid: Grid) -> System:
        return System(self.model, grid, read_device(self.device), read_dtype(self.dtype))

    def _running_system(self) -> System:
        if not self._bound:
            self._bound.update(system=self._bind(self._grid))
        system = self._bound["system"]
        self._check(system)
        return system

    def set_params(self, **params: Any) -> Self:
        """Change settings. A running filter uses them from its next step on."""
        super().set_params(**params)
        if self.__sklearn_is_fitted__():
            self._bound = {}
        return self

    def _read(self, X: Any, one_row: bool) -> Record:
        expected: Expected = expected_of(
            self.model, self._grid, one_row=one_row, estimator=type(self).__name__
        )
        if self._sizes_itself and not one_row and _is_bare_vector(X):
            return read_record(X, replace(expected, shapes=dict.fromkeys(expected.shapes)))
        layouts = self._position.layouts
        return read_record(X, with_known_shapes(expected, self._bound["system"], layouts))

    def _start(self, system: System, record: Record, seed: int) -> Position:
        generator = make_generator(seed, "filter", system.like.device)
        with torch.no_grad():
            belief = self._initialize(system, generator)
        return Position(belief, generator.get_state(), Timeline.start(system, record))

    def _resume(self, X: Any) -> tuple[System, Record, Position]:
        """Where a run that leaves the estimator alone takes up X."""
        check_is_fitted(self)
        system = self._running_system()
        record = self._read(X, one_row=False)
        if not self._position.timeline.restarts(system, record):
            return system, record, self._position
        start = self._start(system, record, self._seed)
        return system, record, replace(start, layouts=self._position.layouts)

    def _replay(self, X: Any) -> list[Row]:
        rows: list[Row] = []
        self._assimilate(*self._resume(X), rows.append)
        return rows

    @torch.no_grad()
    def _assimilate(
        self,
        system: System,
        record: Record,
        position: Position,
        emit: Callable[[Row], None] | None = None,
        watch: Callable[[Step, Belief, Belief], None] | None = None,
    ) -> Position:
        """The time loop. ``emit`` gets each estimate; ``watch`` each forecast and analysis."""
        block = Block(system, record, position.timeline, position.layouts)
        generator = torch.Generator(system.like.device)
        generator.set_state(position.random_state)
        belief, row = position.belief, position.last
        total, n_observed = position.log_likelihood, position.n_observed
        n_surprises = position.n_surprises
        shown = self.verbose and len(block) > 1
        for step in tqdm(block, type(self).__name__, unit="time") if shown else block:
            belief = forecast = self._forecast(system, belief, step, generator)
            diagnostics = {"n_observed": step.observation.size, **self._idle_diagnostics}
            if step.observation.size:
                belief, found = self._update(system, forecast, step, generator)
                diagnostics.update(found)
                total += found["log_likelihood"]
                n_observed += step.observation.size
                n_surprises = self._count_surprises(n_surprises, diagnostics["innovation"], step)
            row = self._summarize(system, belief, step, diagnostics)
            if emit:
                emit(row)
            if watch:
                watch(step, forecast, belief)
        state = generator.get_state()
        return Position(
            belief, state, block.timeline, block.layouts, total, n_observed, n_surprises, row
        )

    def _summarize(
        self, system: System, belief: Belief, step: Step, diagnostics: Diagnostics
    ) -> Row:
        moments = (*self._moments(belief), *self._parameter_moments(system, belief))
        mean, std, params, params_std = arrays = [moment.cpu().numpy() for moment in moments]
        if not all(np.isfinite(array).all() for array in arrays):
            raise FloatingPointError(
                f"The estimate became non-finite at time {step.observation.when}. Check the scale "
                "of the noise levels and the sensors' derivatives, or use dtype='float64'."
            )
        return Row(step.label, mean, std, params, params_std, diagnostics)

    def _count_surprises(self, count: int, innovation: float, step: Step) -> int:
        """Count up while forecasts miss the data by far, and down while they do not."""
        if not innovation > _DIVERGED_INNOVATION:
            return max(min(count, _DIVERGED_STEPS + 5) - 1, 0)
        if count + 1 == _DIVERGED_STEPS:
            warnings.warn(
                f"{type(self).__name__} seems to have diverged by time {step.observation.when}: it "
                f"keeps missing the data, now by {innovation**0.5:.1f} times its own uncertainty. "
                f"{self._divergence_advice}",
                FilterWarning,
                stacklevel=2,
            )
        return count + 1

    def _to_dataset(self, rows: Iterable[Row]) -> xr.Dataset:
        return to_dataset(rows, self._grid, parameter_labels(self._parameter_shapes))

    def _side_generator(self, purpose: str, random_state: RandomState) -> torch.Generator:
        """For draws that must leave the filter's own stream alone."""
        seed = self._seed if random_state is None else resolve_seed(random_state)
        purpose = f"{purpose} {self._position.timeline.n_rows}"
        return make_generator(seed, purpose, self._running_system().like.device)

    def _current(self) -> xr.Dataset:
        assert self._position.last is not None
        return self._to_dataset([self._position.last]).isel(time=0)

    def _label_states(self, states: Tensor, dim: str) -> xr.DataArray:
        assert self._position.last is not None
        labelled = self._grid.label(states.cpu().numpy().copy(), (dim,))
        return labelled.assign_coords(time=self._position.last.label).rename("state")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if self.__sklearn_is_fitted__():
            state.update(_bound={}, _results={})
        return state

    def __sklearn_is_fitted__(self) -> bool:
        return "_position" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _is_bare_vector(X: Any) -> bool:
    return isinstance(X, np.ndarray | list | tuple | Tensor) and np.ndim(X) == 1
