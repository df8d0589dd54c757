"""Small systems: Lorenz's, the double pendulum, an epidemic, and other nonlinear ones."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda.model._declarations import SDE, batched
from skda.model._initial import Gaussian
from skda.model._sensors import Sensor
from skda.model._state_space import StateSpaceModel

_PENDULUM_COMPONENTS = ["upper angle", "upper speed", "lower angle", "lower speed"]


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


def _lorenz63_drift(state: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    x, y, z = state.unbind(1)
    return torch.stack([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z], 1)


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


def double_pendulum(
    *,
    gravity: Any = 9.8,
    noise_std: Any = None,
    dt: float = 0.01,
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """Two unit masses on rods of unit length, one hung from the other, starting at ``t0=0``.

    The state is the upper rod's angle and angular speed, and then the lower rod's. Angles are in
    radians from straight down, and keep counting when a rod goes over the top.

    Parameters
    ----------
    gravity : float or frozen scipy distribution
    noise_std, dt
        As for :class:`skda.SDE`.
    sensors : dict or Sensor, optional
        By default ``"y"`` observes both angles with a standard deviation of 0.1.
    initial : optional
        By default at rest at 130 and -10 degrees, with a standard deviation of 0.01.

    Examples
    --------
    >>> import skda
    >>> data = skda.systems.double_pendulum().simulate([0.1], random_state=0)
    >>> data["truth"].shape, data["y"].shape
    ((1, 4), (1, 2))
    """
    if initial is None:
        mean = xr.DataArray(
            np.radians([130.0, 0, -10, 0]), coords={"component": _PENDULUM_COMPONENTS}
        )
        initial = Gaussian(mean, std=0.01)
    return StateSpaceModel(
        SDE(batched(_pendulum_drift), noise_std, dt=dt),
        {"y": Sensor(batched(_angles), 0.1)} if sensors is None else sensors,
        initial,
        params={"gravity": gravity},
        t0=0.0,
    )


def _pendulum_drift(state: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    upper, upper_speed, lower, lower_speed = state.unbind(1)
    sine, cosine = (lower - upper).sin(), (lower - upper).cos()
    # The torques, and then the inverse of the inertia [[2, cosine], [cosine, 1]].
    on_upper = lower_speed**2 * sine - 2 * p["gravity"] * upper.sin()
    on_lower = -(upper_speed**2) * sine - p["gravity"] * lower.sin()
    upper_rate = (on_upper - cosine * on_lower) / (2 - cosine**2)
    return torch.stack([upper_speed, upper_rate, lower_speed, on_lower - cosine * upper_rate], 1)


def _angles(state: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return state[:, ::2]


def sir(
    *,
    beta: Any = 2.0,
    gamma: Any = 0.5,
    population: float = 1.0,
    noise_std: Any = None,
    dt: float = 0.2,
    scheme: str = "rk4",
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """Susceptible, infected and recovered, over ``compartment``, starting at ``t0=0``.

    ``beta * S * I / population`` fall ill and ``gamma * I`` recover in a unit of time. Noise can
    push a compartment below zero; the rates then count it as empty.

    Parameters
    ----------
    beta, gamma : float or frozen scipy distribution
    population : float, default=1.0
    noise_std, dt, scheme
        As for :class:`skda.SDE`.
    sensors : dict or Sensor, optional
        By default ``"y"`` observes all three, with an error of 1% of the population.
    initial : optional
        By default 2% are infected, give or take 0.1% of the population.

    Examples
    --------
    >>> import skda
    >>> float(skda.systems.sir().simulate([30.0], random_state=0)["truth"][0, 2].round(1))
    1.0
    """
    if initial is None:
        shares = xr.DataArray([0.98, 0.02, 0.0], coords={"compartment": ["S", "I", "R"]})
        initial = Gaussian(population * shares, std=population / 1000)
    return StateSpaceModel(
        SDE(batched(_sir_drift), noise_std, dt=dt, scheme=scheme),
        {"y": Sensor(noise_std=population / 100)} if sensors is None else sensors,
        initial,
        params={"beta": beta, "gamma": gamma, "population": population},
        t0=0.0,
    )


def _sir_drift(state: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    susceptible, infected, _ = state.clamp(min=0).unbind(1)
    ill, recovered = p["beta"] * susceptible * infected / p["population"], p["gamma"] * infected
    return torch.stack([-ill, ill - recovered, recovered], 1)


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


def _double_well_drift(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return 4 * p["depth"][:, None] * x * (1 - x**2)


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


def _constant_velocity(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return p["velocity"] + 0 * x


def _bearing(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    east, north = (x - p["platform"]).unbind(1)
    return torch.atan2(north, east)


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


def _fitzhugh_nagumo_drift(state: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    u, v = state.unbind(1)
    return torch.stack([u - u**3 / 3 - v + p["current"], (u + p["a"] - p["b"] * v) / p["tau"]], 1)


def _first(x: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return x[:, 0]
