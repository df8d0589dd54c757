"""How a user declares the dynamics."""

from collections.abc import Callable
from typing import Any, Literal

from skda.model._component import Component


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
