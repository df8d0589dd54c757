"""How a user declares what kind of function they wrote."""

from collections.abc import Callable
from typing import Any

from skda.model._component import Component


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
