"""Fields on a ring: a drifting density, and a flame front."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda.model._declarations import Map, batched
from skda.model._initial import Gaussian
from skda.model._sensors import Sensor
from skda.model._state_space import StateSpaceModel

_DX, _DT, _SIZE = 0.25, 0.01, 120
_LONGEST_STEP = 0.25
_SPIN_UP = 150.0


def fokker_planck(
    *,
    b: Any = 10.0,
    delta: Any = 2.0,
    cutoff: float = 0.1,
    noise_std: Any = 0.005,
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """``du/dt = -b du/dx + delta**2 / 2 d2u/dx2``, as in Bao, Zhang and Zhang (2023).

    Forward differences on 120 periodic cells of width 0.25, in steps of 0.01 from ``t0=0``. The
    scheme is unstable for ``delta`` much above 2.5, and the sign of ``delta`` cannot be identified.

    Parameters
    ----------
    b, delta : float or frozen scipy distribution
    cutoff : float, default=0.1
        The default sensor ``"y"`` reads ``max(u, cutoff)`` with a standard deviation of 0.02.
    noise_std : default=0.005
        Added by each step.
    sensors : dict or Sensor, optional
    initial : optional
        By default ``10 exp(-(x - 10)**2)``, with a standard deviation of 0.01.

    Examples
    --------
    >>> import skda
    >>> u = skda.systems.fokker_planck().simulate([0.5], random_state=0)["truth"][0]
    >>> float(u.idxmax().round())
    15.0
    """
    if initial is None:
        x = _DX * np.arange(_SIZE)
        initial = Gaussian(xr.DataArray(10 * np.exp(-((x - 10) ** 2)), {"x": x}), std=0.01)
    return StateSpaceModel(
        Map(batched(_fokker_planck_step), noise_std, dt=_DT),
        {"y": Sensor(batched(_cut_off), 0.02, pointwise=True)} if sensors is None else sensors,
        initial,
        params={"b": b, "delta": delta, "cutoff": cutoff},
        t0=0.0,
        periodic=True,
    )


def _fokker_planck_step(u: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    ahead, behind = u.roll(-1, 1), u.roll(1, 1)
    transport = p["b"][:, None] * (ahead - u) / _DX
    diffusion = p["delta"][:, None] ** 2 / 2 * (ahead - 2 * u + behind) / _DX**2
    return u + _DT * (diffusion - transport)


def _cut_off(u: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return torch.maximum(u, p["cutoff"][:, None])


def kuramoto_sivashinsky(
    size: int = 128,
    *,
    length: float = 32 * math.pi,
    viscosity: Any = 1.0,
    noise_std: Any = None,
    dt: float = 0.5,
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """The Kuramoto-Sivashinsky equation on a ring, starting at ``t0=0``.

    ``du/dt = -u u_x - u_xx - viscosity u_xxxx``

    Parameters
    ----------
    size : int, default=128
        The number of cells along the periodic dimension ``x``. Each must be shorter than 1.
    length : float, default=32 pi
    viscosity : float or frozen scipy distribution
    noise_std, dt
        As for :class:`skda.Map`. The solver cuts ``dt`` into steps of at most 0.25.
    sensors : dict or Sensor, optional
        By default ``"y"`` observes every cell with a standard deviation of 1.
    initial : optional
        By default a point on the standard system's attractor, with a standard deviation of 1.

    Examples
    --------
    >>> import skda
    >>> model = skda.systems.kuramoto_sivashinsky(32, length=22)
    >>> model.simulate([1.0, 2.0], random_state=0)["truth"].shape
    (2, 32)
    """
    if not isinstance(size, int | np.integer) or not 0 < length < size:
        raise ValueError(
            f"size={size!r} cells cannot resolve a ring of length={length!r}. Use a positive "
            "length, and a whole number of cells that is larger."
        )
    if initial is None:
        start = torch.from_numpy(np.random.default_rng(0).standard_normal((1, size)))
        point = _Solver(length, _SPIN_UP)(start - start.mean(), {"viscosity": start.new_ones(1)})
        mean = xr.DataArray(point[0].numpy(), {"x": length * np.arange(size) / size})
        initial = Gaussian(mean, std=1.0)
    return StateSpaceModel(
        Map(batched(_Solver(length, dt)), noise_std, dt=dt),
        {"y": Sensor(noise_std=1.0)} if sensors is None else sensors,
        initial,
        params={"viscosity": viscosity},
        t0=0.0,
        periodic=True,
    )


class _Solver:
    """A pseudo-spectral fourth-order Runge-Kutta rule, with the linear terms integrated exactly."""

    def __init__(self, length: float, dt: float) -> None:
        self.length, self.dt = length, dt

    def __call__(self, u: Tensor, p: Mapping[str, Tensor]) -> Tensor:
        size, n_steps = u.shape[-1], math.ceil(self.dt / _LONGEST_STEP)
        k = 2 * math.pi / self.length * torch.arange(size // 2 + 1, device=u.device).to(u)
        h = self.dt / n_steps
        half = torch.exp(h / 2 * (k**2 - p["viscosity"][:, None] * k**4))

        def advection(spectrum: Tensor) -> Tensor:
            return -0.5j * h * k * torch.fft.rfft(torch.fft.irfft(spectrum, size).square())

        v = torch.fft.rfft(u)
        for _ in range(n_steps):
            first, v = half * advection(v), half * v
            second = advection(v + first / 2)
            third = advection(v + second / 2)
            v = half * (v + (first + 2 * (second + third)) / 6) + advection(half * (v + third)) / 6
        return torch.fft.irfft(v, size)
