"""The SIR epidemic model."""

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
