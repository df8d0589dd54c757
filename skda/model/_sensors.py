"""What is measured, and with what error."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from skda.data._arrays import Coordinate, as_labelled, as_pandas, magnitude_of
from skda.data._coordinates import find_labels, is_numeric
from skda.model._declarations import Component

LONE_SENSOR = "y"
# The arguments of which a sensor needs one.
LIKELIHOODS = ("noise_std", "noise_cov", "log_prob", "distribution")


class Sensor(Component):
    """An instrument: ``y = operator(x, p) + noise``. It reads the data variable of its key.

    Parameters
    ----------
    operator : callable, optional
        ``operator(x, p)`` for one state. By default the state itself is observed.
    noise_std : float, array, DataArray, str or callable, optional
        The standard deviation of each output, the name of a data variable that holds it, or a
        function ``(x, p)`` that gives it. Only :class:`KalmanFilter` takes zero. Its labels, or
        those of ``noise_cov`` or ``period``, name the operator's outputs in order.
    noise_cov : matrix or callable, optional
        The covariance of the flattened output.
    log_prob : callable, optional
        ``log_prob(y, x, p)``: any log-likelihood, in place of Gaussian noise. Return one term for
        each entry of ``y`` if some entries may be missing.
    pointwise : bool, default=False
        Promises that output i depends on state i alone. The data is then matched to the state's
        coordinates, and filters take a fast path. True already when there is no operator.
    period : float, sequence or DataArray, optional
        For angles: differences between data and prediction wrap around with this period. Give one
        for each output, with None for those that are no angles. With no operator, the default is
        the model's ``angles``.
    sampler : callable, optional
        ``sampler(x, p, rng)`` on NumPy arrays draws one observation of a ``log_prob`` sensor.
        Only ``simulate`` and ``predict_observations`` need it.
    distribution : callable, optional
        ``distribution(x, p)`` returns the ``torch.distributions`` object that the data is drawn
        from, in place of an operator and its noise.

    Examples
    --------
    >>> import skda, torch
    >>> second_component = skda.Sensor(lambda x, p: x[1], noise_std=15.0)
    >>> saturating = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.05, pointwise=True)
    >>> gauge = skda.Sensor(noise_std=lambda x, p: 0.1 * x)
    >>> counts = skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(x.exp()))
    """

    def __init__(
        self,
        operator: Callable[..., Any] | None = None,
        noise_std: Any = None,
        noise_cov: Any = None,
        log_prob: Callable[..., Any] | None = None,
        pointwise: bool = False,
        *,
        period: Any = None,
        sampler: Callable[..., Any] | None = None,
        distribution: Callable[..., Any] | None = None,
    ) -> None:
        self.operator = operator
        self.noise_std = noise_std
        self.noise_cov = noise_cov
        self.log_prob = log_prob
        self.pointwise = pointwise
        self.period = period
        self.sampler = sampler
        self.distribution = distribution


class Stations(Component):
    """Instruments at points off the grid, read by linear interpolation.

    The data variable has a dimension of stations, with a coordinate for each dimension of the
    state, such as ``lat(station)`` and ``lon(station)``. Positions may vary with time.

    Parameters
    ----------
    operator : callable, optional
        A pointwise ``operator(x, p)``, applied on the grid before interpolating.
    noise_std, noise_cov, period
        As for :class:`Sensor`. A function as ``noise_std`` gives one number, or a field.
    coords : dict, optional
        Positions by dimension, for ``simulate`` and for data that carries none.

    Examples
    --------
    >>> import skda
    >>> buoys = skda.Stations(noise_std=0.2, coords={"lat": [0.3, -2.1], "lon": [200.5, 10.2]})
    """

    def __init__(
        self,
        operator: Callable[..., Any] | None = None,
        noise_std: Any = None,
        noise_cov: Any = None,
        *,
        coords: Mapping[str, Any] | None = None,
        period: Any = None,
    ) -> None:
        self.operator = operator
        self.noise_std = noise_std
        self.noise_cov = noise_cov
        self.coords = coords
        self.period = period


def reads_grid(sensor: Sensor | Stations) -> bool:
    """Whether the sensor's data is laid out like the state."""
    if not isinstance(sensor, Sensor):
        return False
    return sensor.pointwise or sensor.operator is sensor.log_prob is sensor.distribution is None


def has_functions(sensor: Any, *arguments: str) -> bool:
    """Whether any of these arguments is a function; by default, any at all."""
    arguments = arguments or ("operator", *LIKELIHOODS)
    return any(callable(getattr(sensor, name, None)) for name in arguments)


def station_positions(spec: Stations) -> dict[str, np.ndarray]:
    """The values of ``declared_places``, by dimension."""
    return {name: coord.values for name, coord in declared_places(spec).items()}


def declared_places(spec: Stations, names: np.ndarray | None = None) -> dict[str, Coordinate]:
    """The stations' ``coords``. Labelled ones take the order of ``names``, or of the first."""
    places, given = {}, {} if spec.coords is None else as_pandas(spec.coords)
    for key, value in given.items():
        value = as_labelled(value)
        values, attrs = magnitude_of(value)
        values = np.asarray(values)
        if isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] in value.coords:
            labels = value[value.dims[0]].values
            names = labels if names is None else names
            if ((found := find_labels(names, labels)) >= 0).all():
                values = values[found]
            elif not (is_numeric(names) or is_numeric(labels)):
                raise ValueError(
                    f"Stations(coords=...) has no {key!r} for {names[found < 0][0]!r}. Add it."
                )
        places[key] = Coordinate(("station",), values, attrs)
    return places


def named_sensors(sensors: Any) -> dict[str, Any]:
    """A model's sensors as a dict, also if it has a lone one."""
    if isinstance(sensors, Sensor | Stations):
        return {LONE_SENSOR: sensors}
    if not isinstance(sensors, Mapping) or not sensors:
        raise TypeError(
            "sensors must be a dict from the names of data variables to skda.Sensor, such as "
            f"{{'y': skda.Sensor(noise_std=1.0)}}, not {sensors!r}."
        )
    return dict(sensors)


def error_variable(sensor: Any) -> str | None:
    """The data variable that holds a sensor's standard deviation, if it names one."""
    noise_std = getattr(sensor, "noise_std", None)
    return noise_std if isinstance(noise_std, str) else None


def error_variables(sensors: Any) -> dict[str, str]:
    """The ``error_variable`` of each of a model's sensors that has one, by the sensor's name."""
    named = named_sensors(sensors).items()
    return {name: error for name, sensor in named if (error := error_variable(sensor))}
