"""The scikit-learn face that ``MaximumLikelihood`` and ``ParameterPosterior`` share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from os import PathLike
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils.validation import check_is_fitted

from skda._random import RandomState, resolve_seed
from skda._warnings import FilterWarning
from skda.base._attributes import by_name
from skda.base._filter import Filter
from skda.base._resuming import rows_before_held_out
from skda.data._grid import Grid
from skda.data._results import Labeller
from skda.data._series import name_series
from skda.fitting._objective import Objective, constant_unknowns
from skda.io._checkpoint import describe_class
from skda.io._schema import GRID
from skda.model._declarations import snapshot
from skda.model._priors import frozen, parameter_labels
from skda.model._sensors import named_sensors
from skda.particle._bootstrap import BootstrapParticleFilter

# Arrays whose last axes are the series, of which a plain model has one, and then any parameters.
Found = dict[str, np.ndarray]
# Which series and parameters a warning is about, and its text, with a place for their names.
Caveat = tuple[np.ndarray, str]


class Search(MetaEstimatorMixin, BaseEstimator, ABC):
    """Fits the constant parameters of a filter's model, and then the filter at the best values."""

    filter: Filter
    random_state: RandomState
    best_estimator_: Filter

    _found: Found
    _series: Grid | None
    _shapes: dict[str, tuple[int, ...]]

    @abstractmethod
    def _search(self, objective: Objective, seed: int) -> Found:
        """Run the search. The result has ``params``, ``params_std`` and the ``best`` values."""

    @abstractmethod
    def _caveats(self) -> Iterator[Caveat]:
        """What to warn of after a fit."""

    @torch.inference_mode(False)
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit every parameter that has a prior and does not drift.

        Parameters
        ----------
        X : observations, as for the filter's ``fit``
        y : ignored
        """
        objective = self._objective(X)
        chosen = self.filter.random_state if self.random_state is None else self.random_state
        found = self._search(objective, seed := resolve_seed(chosen))
        found |= {"priors": objective.unknowns.quantiles, "seed": np.array(seed)}
        shapes, best = objective.unknowns.shapes, clone(self.filter)
        best.model = _with_values(self.filter.model, found["best"], shapes, objective.series)
        best.random_state = self.random_state if best.random_state is None else best.random_state
        self._set_fitted(found, objective.series, shapes, _fitted(best, X))
        for flags, message in self._caveats():
            self._warn(flags, message)
        return self

    @property
    def params_(self) -> dict[str, Any]:
        """Each parameter's estimate; a DataArray over any independent series."""
        return self._by_name("params")

    @property
    def params_std_(self) -> dict[str, Any]:
        """Each parameter's standard deviation, laid out like ``params_``."""
        check_is_fitted(self)
        if "params_std" not in self._found:
            raise AttributeError("There is no params_std_. Fit with standard_errors=True.")
        return self._by_name("params_std")

    def predict(self, X: Any = None, return_std: bool = False) -> Any:
        """Estimate the state with ``best_estimator_``."""
        check_is_fitted(self)
        return self.best_estimator_.predict(X, return_std)

    def score(self, X: Any, y: Any = None) -> float:
        """The score of ``best_estimator_``.

        Held-out rows that come before fitted ones, as in a ``KFold``, must not gain from those. So
        they are scored at the values that earlier rows give, or else at the priors' medians.
        """
        check_is_fitted(self)
        if (earlier := rows_before_held_out(self.best_estimator_, X)) is None:
            return self.best_estimator_.score(X, y)
        if earlier.has_data(named_sensors(self.filter.model.sensors)).any():
            return clone(self).fit(earlier).score(X, y)
        priors = constant_unknowns(self.filter.model).priors
        medians = {f"model__params__{name}": frozen(own).median() for name, own in priors.items()}
        return clone(self.filter).set_params(**medians).fit(X).score(X, y)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the results and ``best_estimator_``, for :func:`load`."""
        check_is_fitted(self)
        settings = {n: v for n, v in self.get_params(deep=False).items() if n != "filter"}
        if not isinstance(settings.get("random_state"), int | np.integer):
            settings.pop("random_state", None)
        state = {"found": self._found, "series": GRID.dump(self._series), "shapes": self._shapes}
        search = describe_class(self) | {"settings": settings, "state": state}
        self.best_estimator_._save(path, {"search": search})

    @classmethod
    def _loaded(cls, saved: dict[str, Any], model: Any, load: Callable[[Any], Filter]) -> Self:
        """Undo ``save``. ``load`` gives the saved filter for a model."""
        state = saved["state"]
        found, series, shapes = state["found"], GRID.load(state["series"]), state["shapes"]
        unknowns = constant_unknowns(model)
        if unknowns.shapes != shapes or not np.allclose(
            unknowns.quantiles, found["priors"], atol=0
        ):
            raise ValueError(
                f"The model is not the one that was fitted: it differs in the priors of "
                f"{list(shapes)}. Pass the model with its priors, as the filter had it."
            )
        best = load(_with_values(model, found["best"], shapes, series))
        search = cls(filter=clone(best).set_params(model=model), **saved["settings"])
        search._set_fitted(found, series, shapes, best)
        return search

    def _objective(self, X: Any) -> Objective:
        name = type(self).__name__
        if not isinstance(self.filter, Filter):
            raise TypeError(
                f"{name} needs a filter, such as KalmanFilter(model), not "
                f"{type(self.filter).__name__}."
            )
        if not constant_unknowns(self.filter.model).size:
            raise ValueError(
                f"{name} fits constant parameters, and the model has no unknown one. Give a "
                "parameter a prior, such as params={'rate': scipy.stats.uniform(0, 1)}."
            )
        return Objective(self.filter, X)

    def _set_fitted(self, found: Found, series: Grid | None, shapes: Any, best: Filter) -> None:
        self._found, self._series, self._shapes, self.best_estimator_ = found, series, shapes, best

    def _warn(self, flags: np.ndarray, message: str) -> None:
        if not flags.any():
            return
        labels = np.array(self._labeller.parameters)
        flags = np.broadcast_to(flags.reshape(len(flags), -1), (len(flags), len(labels)))
        message = message.format(labels[flags.any(0)].tolist())
        if self._series is not None:
            message = f"Series {name_series(self._series, np.flatnonzero(flags.any(1)))}: {message}"
        warnings.warn(message, FilterWarning, stacklevel=4)

    @property
    def _labeller(self) -> Labeller:
        return _labeller(self._series, self._shapes)

    def _array(self, name: str, axis: int) -> np.ndarray:
        """A copy of one result, without its ``axis`` over the series if the model has none."""
        check_is_fitted(self)
        return self._found[name].copy() if self._series else self._found[name].take(0, axis)

    def _by_name(self, name: str) -> dict[str, Any]:
        return by_name(self._array(name, 0), self._shapes, self._labeller)

    def __sklearn_is_fitted__(self) -> bool:
        return "_found" in self.__dict__


def _labeller(series: Grid | None, shapes: dict[str, tuple[int, ...]]) -> Labeller:
    return Labeller(Grid((), ()), series, parameter_labels(shapes))


def _fitted(best: Filter, X: Any) -> Filter:
    """The filter after X. A search is right with particles too few for that, and is not lost."""
    try:
        return best.fit(X)
    except ValueError as error:
        if not isinstance(best, BootstrapParticleFilter) or best.method == "published":
            raise
        best.set_params(method="published").fit(X)
        message = f"best_estimator_ has method='published', and is not to be trusted. {error}"
        warnings.warn(message, FilterWarning, stacklevel=3)
        return best


def _with_values(model: Any, values: np.ndarray, shapes: Any, series: Grid | None) -> Any:
    """A copy of the model with these values, ``(series, size)``, in place of the priors."""
    model = snapshot(model)
    known = by_name(values if series else values[0], shapes, _labeller(series, shapes))
    model.params = {**model.params, **known}
    return model
