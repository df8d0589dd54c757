"""A density that drifts and diffuses around a ring."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda.model._dynamics import Map
from skda.model._functions import batched
from skda.model._initial import Gaussian
from skda.model._sensors import Sensor
from skda.model._state_space import StateSpaceModel

_DX, _DT, _SIZE = 0.25, 0.01, 120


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
        Map(batched(_step), noise_std, dt=_DT),
        {"y": Sensor(batched(_cut_off), 0.02, pointwise=True)} if sensors is None else sensors,
        initial,
        params={"b": b, "delta": delta, "cutoff": cutoff},
        t0=0.0,
        periodic=True,
    )


def _step(u: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    ahead, behind = u.roll(-1, 1), u.roll(1, 1)
    transport = p["b"][:, None] * (ahead - u) / _DX
    diffusion = p["delta"][:, None] ** 2 / 2 * (ahead - 2 * u + behind) / _DX**2
    return u + _DT * (diffusion - transport)


def _cut_off(u: Tensor, p: Mapping[str, Tensor]) -> Tensor:
    return torch.maximum(u, p["cutoff"][:, None])
