"""The parts that a user declares a model with: dynamics, functions, noise and covariates."""

import copy
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import cloudpickle
import numpy as np
import pandas as pd
import scipy.stats as st
import torch
import xarray as xr
from sklearn.base import BaseEstimator

from skda.data._series import series_dims

_COPIED_BYTES = 50_000_000


class Component(BaseEstimator):
    """The base of a model's parts. It stores its arguments, for ``clone`` and ``set_params``.

    It pickles even if they hold lambdas, and its copies keep a ``scipy.stats.Normal`` intact.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        _repair_normals(value)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return portable_state(self, super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = restored_state(state)
        _repair_normals(state)
        super().__setstate__(state)


class Map(Component):
    """Discrete-time dynamics: ``x' = step(x, p) + noise``.

    Parameters
    ----------
    step : callable
        ``step(x, p)`` for one state. It may also name ``t``, the time it starts from; ``dt``, its
        length; and ``rng``, from which it draws random numbers as from NumPy's generator.
    noise_std : float, array, DataArray or callable, optional
        The standard deviation added by each step, or a function ``(x, p)`` that gives it.
    noise_cov : matrix, SpatialCovariance or callable, optional
        The covariance added by each step. Noise functions may name ``t`` and ``dt`` too.
    dt : float or "row", optional
        The model time that a step takes; the longest, if the step and any noise name ``dt``. With
        ``"row"`` there is one step for each row of data, whatever its time. The default is the
        same, but the rows must be evenly spaced, unless the step and any noise name ``dt``.

    Examples
    --------
    >>> import skda
    >>> random_walk = skda.Map(lambda x, p: x, noise_std=0.3)
    >>> deaths = skda.Map(lambda x, p, dt, rng: x - rng.binomial(x, p["rate"] * dt), dt=0.1)
    """

    def __init__(
        self,
        step: Callable[..., Any],
        noise_std: Any = None,
        noise_cov: Any = None,
        dt: float | Literal["row"] | None = None,
    ) -> None:
        self.step = step
        self.noise_std = noise_std
        self.noise_cov = noise_cov
        self.dt = dt


class SDE(Component):
    """Continuous-time dynamics: ``dx = drift(x, p) dt + noise dW``, in Itô's sense.

    Parameters
    ----------
    drift : callable
        ``drift(x, p)`` for one state. If it also names ``t``, it gets the time.
    noise_std : float, array, DataArray or callable, optional
        The standard deviation added in one unit of time, or a function ``(x, p)`` that gives it.
    noise_cov : matrix, SpatialCovariance or callable, optional
        The covariance added in one unit of time. With no noise, the dynamics are an ODE.
    dt : float, optional
        The longest step: a gap between observations is cut into equal steps. By default the steps
        are chosen as they go, short enough that two of half the length end at the same place.
    scheme : {"rk4", "euler", "stiff"}, default="rk4"
        ``"rk4"`` is Runge-Kutta's, with the noise shared out between the ends of its steps, which
        is at least second-order accurate if the noise is constant. ``"euler"`` is Euler-Maruyama.
        ``"stiff"`` solves the linearized equation over each step, noise and all. It is stable at
        any step, and exact for a linear drift; it takes up to 500 variables.

    Examples
    --------
    >>> import skda
    >>> ornstein_uhlenbeck = skda.SDE(lambda x, p: -x, noise_std=0.5, dt=0.1)
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        noise_std: Any = None,
        noise_cov: Any = None,
        dt: float | None = None,
        scheme: str = "rk4",
    ) -> None:
        self.drift = drift
        self.noise_std = noise_std
        self.noise_cov = noise_cov
        self.dt = dt
        self.scheme = scheme


class batched(Component):
    """Declare that a torch function handles a whole batch of states itself.

    ``x`` and every entry of ``p`` then arrive with a leading member axis, whether a parameter is
    known or not, and the result must have that axis too.

    Parameters
    ----------
    function : callable
        ``function(x, p)`` or ``function(x, p, t)``.

    Examples
    --------
    >>> import skda
    >>> @skda.batched
    ... def decay(x, p):
    ...     return -p["rate"][:, None] * x
    >>> dynamics = skda.SDE(decay, dt=0.1)
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


class black_box(batched):
    """Declare that a function works on NumPy arrays, or runs outside Python.

    Parameters
    ----------
    function : callable
        ``function(x, p)`` or ``function(x, p, t)``. It gets copies, and may change them.
    batched : bool, default=False
        Whether it takes all members at once, as for :class:`batched`. If not, it is called once
        for each member.

    Examples
    --------
    >>> import numpy as np, skda
    >>> dynamics = skda.Map(skda.black_box(lambda x, p: np.roll(x, 1)), noise_std=0.1)
    """

    def __init__(self, function: Callable[..., Any], batched: bool = False) -> None:
        self.function = function
        self.batched = batched


class SpatialCovariance(Component):
    """Spatially correlated noise that needs no dense matrix.

    Pass it as ``noise_cov`` of the dynamics or as ``cov`` of a :class:`Gaussian`. Away from edges
    the correlation at distance r is close to ``exp(-r**2 / (2 * length_scale**2))``. Variables or
    levels that share a location are independent.

    Parameters
    ----------
    std : float, array or DataArray
        The standard deviation of each cell.
    length_scale : float or sequence of float
        In coordinate units, or km on latitude and longitude, unless it declares its own. Several
        scales give a correlation that falls quickly and then has a long tail, as most real fields
        do.

    Examples
    --------
    >>> import skda
    >>> noise = skda.SpatialCovariance(std=0.4, length_scale=300.0)
    >>> dynamics = skda.Map(lambda x, p: 0.8 * x, noise_cov=noise)
    """

    def __init__(self, std: Any, length_scale: float | Sequence[float]) -> None:
        self.std = std
        self.length_scale = length_scale


class Covariate(Component):
    """A known function of time, for ``params``. Functions get its value at each model step.

    It has a time axis of its own, which must cover the record and any forecast.

    Parameters
    ----------
    series : Series, DataFrame or DataArray
        Over time, in numbers or dates like the data's. A DataFrame gives a vector. A DataArray may
        also have dimensions of the state, and those of independent series.
    interpolation : {"linear", "previous"}, default="linear"
        With ``"previous"``, a value holds until the next, and the last one for good. After the
        first time, a series may then have NaN at the times that only other series have.

    Examples
    --------
    >>> import pandas as pd, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.SDE(lambda x, p: p["speed"], dt=0.1),
    ...     skda.Sensor(noise_std=1.0),
    ...     skda.Gaussian([0.0]),
    ...     params={"speed": skda.Covariate(pd.Series([0.0, 20.0], index=[0, 10]))},
    ... )
    >>> model.simulate([0, 1, 2, 3])["truth"].values.ravel().round(6)
    array([0., 1., 4., 9.])
    """

    def __init__(self, series: Any, interpolation: str = "linear") -> None:
        self.series = series
        self.interpolation = interpolation


def snapshot(value: Any, series: tuple[str, ...] = ()) -> Any:
    """A copy that later changes to a model do not reach. Functions and networks are shared.

    A pandas Series over the model's independent ``series`` becomes a DataArray.
    """
    if isinstance(value, Component):
        twin = object.__new__(type(value))
        series = series or series_dims(getattr(value, "independent", None))
        twin.__dict__ = snapshot(vars(value), series)
        return twin
    if isinstance(value, xr.Dataset | xr.DataArray):
        # A first ensemble may fill most of the memory.
        return value.copy(deep="member" not in value.dims or value.nbytes < _COPIED_BYTES)
    if isinstance(value, Mapping):
        return {key: snapshot(item, series) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(snapshot(item, series) for item in value)
    if isinstance(value, pd.Series) and set(value.index.names) <= set(series):
        return value.to_xarray().copy()
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


def portable_state(owner: BaseEstimator, state: dict[str, Any]) -> dict[str, Any]:
    """An object's state, such that it pickles even if its arguments hold lambdas or local code."""
    arguments = owner._get_param_names()
    return {name: _portable(v) if name in arguments else v for name, v in state.items()}


def restored_state(state: dict[str, Any]) -> dict[str, Any]:
    """The inverse of ``portable_state``, for ``copy``, which does not pass through pickle."""
    return {k: v.value if isinstance(v, _ByValue) else v for k, v in state.items()}


class _ByValue:
    """Pickles its value with cloudpickle, and unpickles as that value."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self.value),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_ByValue":
        return _ByValue(copy.deepcopy(self.value, memo))


def _portable(value: Any) -> Any:
    if isinstance(value, Component | np.ndarray | torch.Tensor | xr.DataArray | xr.Dataset):
        return value
    try:
        pickle.dumps(value)
    except Exception:
        return _ByValue(value)
    return value


def is_random_variable(value: Any) -> bool:
    """Whether this is of scipy's newer kind of distribution, such as ``Normal(mu=0, sigma=1)``."""
    return hasattr(value, "ilogccdf") and not isinstance(value, type)


def _repair_normals(value: Any) -> None:
    """Give its class back to each copied ``scipy.stats.Normal`` within a value.

    ``Normal.__new__`` makes a standard normal when it gets no arguments, as from pickle, copy and
    ``clone``. The copy still holds its ``mu`` and ``sigma``, but ignores them without a word.
    """
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _repair_normals(item)
    elif type(value).__module__.startswith("scipy.") and is_random_variable(value):
        if type(value) is type(st.Normal()) and "sigma" in repr(value):
            value.__class__ = st.Normal
            value.reset_cache()
        _repair_normals(vars(value))  # it may be a mixture or a transform of others
