"""The checks that every filter must pass, for filters of your own."""

import copy
import pickle
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats as st
import torch
import xarray as xr
from sklearn.base import clone

from skda._load import load
from skda._warnings import FilterWarning
from skda.kalman._filter import KalmanFilter
from skda.model._declarations import Map
from skda.model._initial import Gaussian
from skda.model._priors import RandomWalk
from skda.model._sensors import Sensor
from skda.model._state_space import StateSpaceModel

__all__ = ["check_filter"]

_N_ROWS = 24
_TRANSITION = [[0.9, 0.2, 0.0], [-0.2, 0.8, 0.1], [0.0, 0.3, 0.7]]


def check_filter(estimator: Any, tolerance: float = 0.25) -> None:
    """Run the common checks on a filter, and raise an ``AssertionError`` that names each failure.

    Copies of the filter are given a small linear Gaussian model in place of its own. Its estimates
    and its likelihood must be near the exact ones: with gaps, in other units, in single precision,
    and among other series. So must its parameters, if it has ``params_``. With one seed, they must
    not depend on the order or the container of the data, on later rows, on how the rows are split
    into calls, or on a save on the way.

    Parameters
    ----------
    estimator : filter
        It gives the class and the settings, and is not changed. Its model may be None.
    tolerance : float, default=0.25
        How far off its means and spreads may be, as a root mean square, in exact standard
        deviations; and its log-likelihood, for each value.

    Examples
    --------
    >>> import skda
    >>> skda.testing.check_filter(skda.EnsembleKalmanFilter(None, n_members=200))
    """
    checks, failures = _Checks(estimator, tolerance), []
    for name in (name for name in vars(_Checks) if not name.startswith("_")):
        try:
            with warnings.catch_warnings(action="ignore", category=FilterWarning):
                getattr(checks, name)()
        except Exception as error:
            failures.append((getattr(checks, name).__doc__, error))
    if failures:
        lines = (f"- {rule} {type(error).__name__}: {error}" for rule, error in failures)
        name = type(estimator).__name__
        raise AssertionError("\n".join([f"{name} breaks these rules:", *lines])) from failures[0][1]


def _model(scale: float = 1.0, origin: float = 0.0, **options: Any) -> StateSpaceModel:
    """Three coupled cells, of which two are seen, in units of ``origin + scale * x``."""
    transition = np.array(_TRANSITION)
    mean = xr.DataArray(origin + scale * np.array([1.0, -1.0, 0.5]), {"x": [0.0, 1.0, 2.0]})
    return StateSpaceModel(
        Map(lambda x, p: origin + p["transition"] @ (x - origin), 0.5 * scale, dt=1),
        {"y": Sensor(noise_std=0.7 * scale)},
        Gaussian(mean, std=scale),
        {"transition": transition},
        **options,
    )


class _Checks:
    """Each public method is one check, and its docstring is the rule."""

    def __init__(self, estimator: Any, tolerance: float) -> None:
        self._estimator, self._tolerance = estimator, tolerance
        self._y = _model().simulate(range(_N_ROWS), random_state=0)["y"].isel(x=[0, 2])
        self._y[3], self._y[5:8, 0] = np.nan, np.nan

    def _new(self, model: StateSpaceModel | None = None, **settings: Any) -> Any:
        est, settings = clone(self._estimator), {"random_state": 0, **settings}
        known = {name: value for name, value in settings.items() if name in est.get_params(False)}
        return est.set_params(model=model or _model(), **known)

    def _seeded(self) -> Any:
        """One that has seen a row. Copies of it draw alike, even if it takes no random_state."""
        return self._new().fit(self._y[:1])

    def _near_exact(self, est: Any, y: Any) -> None:
        found, exact = est.fit(y).analysis_, KalmanFilter(est.model).fit(y).analysis_
        for name in ("state", "state_std"):
            error = float((((found[name] - exact[name]) / exact["state_std"]) ** 2).mean()) ** 0.5
            _require(error <= self._tolerance, f"{name} is off by {error:.2f} standard deviations.")
        gap = (found["log_likelihood"] - exact["log_likelihood"]).sum() / exact["n_observed"].sum()
        _require(abs(gap) <= self._tolerance, f"The log-likelihood is off by {gap:.2f} a value.")

    def _alike(self, *ways: Callable[[Any], Any]) -> None:
        """Each way must take a filter through the rows after the first, as one block does."""
        start = self._seeded()
        expected = copy.deepcopy(start).partial_fit(self._y[1:]).analysis_
        for way in ways:
            found = way(copy.deepcopy(start)).analysis_
            for name in ("state", "state_std", "log_likelihood"):
                gap = float(abs(found[name] - expected[name]).max())
                _require(gap < 1e-6, f"{name} differs by {gap:.1g}.")

    def accuracy(self) -> None:
        """It is near the exact filter on a linear Gaussian model."""
        self._near_exact(self._new(), self._y)

    def long_gaps(self) -> None:
        """It crosses a gap of several steps, also from ``t0``."""
        self._near_exact(self._new(_model(t0=-3)), self._y[::3])

    def units(self) -> None:
        """It is as good in other units, and far from the origin."""
        for scale, origin in ((1e-4, 0.0), (1e3, 1e6)):
            self._near_exact(self._new(_model(scale, origin)), origin + scale * self._y)

    def single_precision(self) -> None:
        """Its tensors follow ``dtype``."""
        if "dtype" in self._estimator.get_params(False):
            self._near_exact(est := self._new(dtype="float32"), self._y)
            _require(est.state_.dtype == np.float32, f"state_ is {est.state_.dtype}.")

    def device(self) -> None:
        """It makes no tensor on torch's default device: use ``model.like.new_zeros`` and such."""
        est = self._new()
        with torch.device("meta"):
            est.fit(self._y).sample(2)

    def series(self) -> None:
        """Each independent series gets its own estimate."""
        model, shift = _model(independent="site"), xr.DataArray([3, -3], {"site": ["a", "b"]})
        model.set_params(initial__mean=model.initial.mean + shift)
        y = model.simulate(range(_N_ROWS), random_state=1)["y"]
        self._near_exact(est := self._new(model), y)
        est.sample(2), est.simulate([_N_ROWS], n=2)

    def draws(self) -> None:
        """Its draws have the mean and the spread of its moments."""
        est = self._new().fit(self._y)
        draws, (mean, std) = est.sample(4000, random_state=0), est.predict(return_std=True)
        gaps = draws.mean("sample") - mean, draws.std("sample") - std
        gap = max(float(abs(own / std).max()) for own in gaps)
        _require(gap < 0.1, f"They differ by {gap:.2f} standard deviations.")

    def parameters(self) -> None:
        """It finds a parameter that sets the first state and the dynamics, and draws it so."""
        self._near_exact_parameter(st.norm(3, 2), 0.0)

    def drift(self) -> None:
        """It follows a ``RandomWalk``."""
        self._near_exact_parameter(RandomWalk(st.norm(3, 2), 0.3), 0.3)

    def _near_exact_parameter(self, prior: Any, drift: float) -> None:
        """x starts near the parameter b, and moves as ``x / 2 + b``. As a pair they are linear."""
        if not hasattr(type(self._estimator), "params_"):
            return
        step = Map(lambda x, p: x / 2 + p["b"], 0.5, dt=1)
        model = StateSpaceModel(
            step, Sensor(noise_std=1.0), lambda p, rng: p["b"] + rng.normal(0.0, 1.0), {"b": prior}
        )
        noise = np.array([[0.25 + drift**2, drift**2], [drift**2, drift**2]])
        pair = StateSpaceModel(
            Map(lambda x, p: [x[0] / 2 + x[1], x[1]], noise_cov=noise, dt=1),
            Sensor(lambda x, p: x[0], noise_std=1.0),
            Gaussian([3.0, 3.0], cov=np.array([[5.0, 4.0], [4.0, 4.0]])),
        )
        y = np.array([4.5, 6.0, 8.5, 8.0, 9.5, 9.0, 10.5, 10.0])[:, None]
        exact, est = KalmanFilter(pair).fit(y).analysis_, self._new(model).fit(y)
        mean, std = (exact[name].values[:, 1] for name in ("state", "state_std"))
        found, draws = est.analysis_, est.simulate([len(y)], 4000, random_state=0)["true_b"]
        gaps = {
            "params": (found["params"].values[:, 0] - mean) / std,
            "params_std": found["params_std"].values[:, 0] / std - 1,
            "The mean of draw_jointly": (float(draws.mean()) - mean[-1]) / std[-1],
        }
        for name, gap in gaps.items():
            error = np.sqrt(np.mean(gap**2))
            _require(error <= self._tolerance, f"{name} is off by {error:.2f} standard deviations.")

    def splits(self) -> None:
        """Row by row it equals one block: keep no state but the belief, and use ``generator``."""

        def by_row(est: Any) -> Any:
            for k in range(1, _N_ROWS):
                est.partial_fit(self._y[k])
            return est

        self._alike(by_row)

    def later_data(self) -> None:
        """The first rows of a record give the first rows of its result."""
        self._alike(lambda est: est.partial_fit(self._y[1:9]))

    def containers(self) -> None:
        """Neither the container of the data nor its order changes anything."""
        rest = self._y[1:]
        self._alike(
            lambda est: est.partial_fit(rest[::-1, ::-1]),
            lambda est: est.partial_fit(rest.to_dataframe().reset_index()),
        )

    def queries(self) -> None:
        """Queries leave it as it was: a step must not write into the belief that it is given."""

        def after_queries(est: Any) -> Any:
            for query in (est.predict, est.score, est.predict_observations):
                query(self._y[1:4])
            est.forecast([1, 2]), est.simulate([1, 2], n=3), est.sample(3)
            return est.partial_fit(self._y[1:])

        self._alike(after_queries)

    def saving(self) -> None:
        """It goes on as before after ``save`` and ``load``, and after pickling."""

        def through_a_file(est: Any) -> Any:
            with tempfile.TemporaryDirectory() as folder:
                est.partial_fit(self._y[1:9]).save(path := Path(folder) / "run.skda")
                code = {n: v for n, v in est.get_params(False).items() if callable(v)}
                return load(path, est.model, cls=type(est), **code).partial_fit(self._y[9:])

        self._alike(through_a_file, lambda est: _repickled(est).partial_fit(self._y[1:]))


def _repickled(est: Any) -> Any:
    """Its state through pickle. The class itself may be one that pickle cannot find by name."""
    twin = object.__new__(type(est))
    twin.__setstate__(pickle.loads(pickle.dumps(est.__getstate__())))
    return twin


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)
