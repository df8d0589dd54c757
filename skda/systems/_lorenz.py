"""Lorenz's chaotic test systems."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda.model._dynamics import SDE
from skda.model._functions import batched
from skda.model._initial import Gaussian
from skda.model._sensors import Sensor
from skda.model._state_space import StateSpaceModel


def lorenz63(
    *,
    sigma: Any = 10.0,
    rho: Any = 28.0,
    beta: Any = 8 / 3,
    noise_std: Any = None,
    dt: float = 0.01,
    scheme: str = "rk4",
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """The three-variable convection model of Lorenz (1963), starting at ``t0=0``.

    Parameters
    ----------
    sigma, rho, beta : float or frozen scipy distribution
    noise_std, dt, scheme
        As for :class:`skda.SDE`.
    sensors : dict or Sensor, optional
        By default ``"y"`` observes all three variables with variance 2.
    initial : optional
        By default a point on the attractor, with variance 2.

    Examples
    --------
    >>> import skda
    >>> skda.systems.lorenz63().simulate([0.25, 0.5], random_state=0)["truth"].dims
    ('time', 'component')
    """
    if initial is None:
        mean = xr.DataArray([1.509, -1.531, 25.46], coords={"component": ["x", "y", "z"]})
        initial = Gaussian(mean, std=2**0.5)
    return StateSpaceModel(
        SDE(batched(_lorenz63_drift), noise_std, dt=dt, scheme=scheme),
        {"y": Sensor(noise_std=2**0.5)} if sensors is None else sensors,
        initial,
        params={"sigma": sigma, "rho": rho, "beta": beta},
        t0=0.0,
    )


def lorenz96(
    size: int = 40,
    *,
    forcing: Any = 8.0,
    advection: Any = 1.0,
    damping: Any = 1.0,
    noise_std: Any = None,
    dt: float = 0.05,
    scheme: str = "rk4",
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """The ring of Lorenz (1996), starting at ``t0=0``.

    ``dx[i]/dt = advection * (x[i+1] - x[i-2]) * x[i-1] - damping * x[i] + forcing``

    Parameters
    ----------
    size : int, default=40
        The number of variables, along the periodic dimension ``component``.
    forcing, advection, damping : float or frozen scipy distribution
    noise_std, dt, scheme
        As for :class:`skda.SDE`.
    sensors : dict or Sensor, optional
        By default ``"y"`` observes every variable with a standard deviation of 1.
    initial : optional
        By default a point on the standard system's attractor, with a standard deviation of 1.

    Examples
    --------
    >>> import skda
    >>> skda.systems.lorenz96(8).simulate([0.05, 0.1], random_state=0)["y"].shape
    (2, 8)
    """
    if not isinstance(size, int | np.integer) or size < 4:
        raise ValueError(f"size={size!r} is not valid. Lorenz-96 needs at least 4 variables.")
    if initial is None:
        initial = Gaussian(_lorenz96_attractor_point(size), std=1.0)
    return StateSpaceModel(
        SDE(batched(_lorenz96_drift), noise_std, dt=dt, scheme=scheme),
        {"y": Sensor(noise_std=1.0)} if sensors is None else sensors,
        initial,
        params={"advection": advection, "damping": damping, "forcing": forcing},
        t0=0.0,
        periodic=True,
    )


def _lorenz63_drift(state: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    x, y, z = state.unbind(1)
    return torch.stack([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z], 1)


def _lorenz96_drift(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    advection, damping, forcing = (
        p[name].reshape(len(x), -1) for name in ("advection", "damping", "forcing")
    )
    ring = torch.cat([x[:, -2:], x, x[:, :1]], 1)
    transport = (ring[:, 3:] - ring[:, :-3]) * ring[:, 1:-2]
    return torch.addcmul(forcing, advection, transport).addcmul_(damping, x, value=-1)


def _lorenz96_attractor_point(size: int) -> np.ndarray:
    start = Gaussian(np.random.default_rng(0).normal(2.0, 3.0, size))
    return lorenz96(size, initial=start).simulate([10.0], random_state=0)["truth"].values[0]
