"""Small nonlinear systems."""

import math
from collections.abc import Mapping
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from skda.model._dynamics import SDE
from skda.model._functions import batched
from skda.model._initial import Gaussian
from skda.model._sensors import Sensor
from skda.model._state_space import StateSpaceModel


def double_well(
    *,
    depth: Any = 1.0,
    noise_std: Any = 0.3,
    dt: float = 0.1,
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """A particle in the potential ``depth * (x**2 - 1)**2``, starting at ``t0=0``.

    Parameters
    ----------
    depth : float or frozen scipy distribution
    noise_std, dt
        As for :class:`skda.SDE`.
    sensors : dict or Sensor, optional
        By default ``"y"`` observes the position with a standard deviation of 0.1.
    initial : optional
        By default the well at 1, with a standard deviation of 0.1.

    Examples
    --------
    >>> import skda
    >>> round(skda.systems.double_well().simulate([5.0], random_state=0)["truth"].item())
    1
    """
    return StateSpaceModel(
        SDE(batched(_double_well_drift), noise_std, dt=dt),
        {"y": Sensor(noise_std=0.1)} if sensors is None else sensors,
        Gaussian([1.0], std=0.1) if initial is None else initial,
        params={"depth": depth},
        t0=0.0,
    )


def bearing_only(
    *,
    velocity: Any = (4.0, 6.0),
    platform: Any = (-5.0, 10.0),
    noise_std: Any = 0.5,
    sensor_std: float = 0.02,
    initial: Any = None,
) -> StateSpaceModel:
    """A target that drifts across a plane, seen only by its bearing, starting at ``t0=0``.

    Parameters
    ----------
    velocity, platform : pair of floats, or frozen scipy distribution of that shape
    noise_std : default=0.5
        As for :class:`skda.SDE`.
    sensor_std : float, default=0.02
        Of the sensor ``"bearing"``, in radians from the x axis.
    initial : optional
        By default (1, 1), with a standard deviation of 1.

    Examples
    --------
    >>> import skda
    >>> skda.systems.bearing_only().simulate([0.05, 0.1], random_state=0)["bearing"].shape
    (2,)
    """
    if initial is None:
        initial = Gaussian(xr.DataArray([1.0, 1.0], coords={"axis": ["x", "y"]}), std=1.0)
    return StateSpaceModel(
        SDE(batched(_constant_velocity), noise_std, dt=1.0, scheme="euler"),
        {"bearing": Sensor(batched(_bearing), sensor_std, period=2 * math.pi)},
        initial,
        params={"velocity": velocity, "platform": platform},
        t0=0.0,
    )


def fitzhugh_nagumo(
    *,
    a: Any = 0.7,
    b: Any = 0.2,
    tau: Any = 1.0,
    current: Any = 0.5,
    noise_std: Any = None,
    dt: float = 0.2,
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """A spiking neuron, starting at ``t0=0``.

    ``du/dt = u - u**3 / 3 - v + current`` and ``tau dv/dt = u + a - b v``.

    Parameters
    ----------
    a, b, tau, current : float or frozen scipy distribution
    noise_std, dt
        As for :class:`skda.SDE`.
    sensors : dict or Sensor, optional
        By default ``"y"`` observes u with a standard deviation of 0.05.
    initial : optional
        By default zero, with a standard deviation of 1.

    Examples
    --------
    >>> import skda
    >>> skda.systems.fitzhugh_nagumo().simulate([0.4], random_state=0)["component"].values.tolist()
    ['u', 'v']
    """
    if initial is None:
        initial = Gaussian(xr.DataArray([0.0, 0.0], coords={"component": ["u", "v"]}), std=1.0)
    return StateSpaceModel(
        SDE(batched(_fitzhugh_nagumo_drift), noise_std, dt=dt),
        {"y": Sensor(batched(_first), 0.05)} if sensors is None else sensors,
        initial,
        params={"a": a, "b": b, "tau": tau, "current": current},
        t0=0.0,
    )


def _double_well_drift(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return 4 * p["depth"][:, None] * x * (1 - x**2)


def _constant_velocity(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return p["velocity"] + 0 * x


def _bearing(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    east, north = (x - p["platform"]).unbind(1)
    return torch.atan2(north, east)


def _fitzhugh_nagumo_drift(state: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    u, v = state.unbind(1)
    return torch.stack([u - u**3 / 3 - v + p["current"], (u + p["a"] - p["b"] * v) / p["tau"]], 1)


def _first(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return x[:, 0]
