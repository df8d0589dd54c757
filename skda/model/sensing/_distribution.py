"""A sensor that returns a ``torch.distributions`` object: its density, moments and draws."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, Independent, constraints
from torch.overrides import TorchFunctionMode

from skda._random import draw_seed
from skda.model._declarations import black_box
from skda.model.calling._context import Context
from skda.model.calling._draws import Draws
from skda.model.calling._function import BoundFunction
from skda.space._domain import Domain

_JOINT_NORMALS = (td.MultivariateNormal, td.LowRankMultivariateNormal)
_VALIDATORS = {
    f"torch.distributions.{name}" for name in ("distribution", "constraints", "geometric")
}
_FILLERS = {Tensor.normal_, Tensor.uniform_, Tensor.exponential_, Tensor.cauchy_}


class BoundDistribution:
    """A sensor's ``distribution(x, p)``, as functions of states, ``(..., members, size)``.

    Each of them builds the distribution anew, since only tensors can leave vmap.

    Attributes
    ----------
    log_prob, mean
        Of each output or, for the ``log_prob`` of a joint distribution, of all together.
    is_valid
        One for each output whose arguments are in range, and else zero.
    spread
        Standard deviations or, if it ``is_joint``, a covariance.
    is_joint, is_joint_normal, is_normal, is_discrete
        Known after any call.
    """

    def __init__(self, function: Any, role: str, domain: Domain) -> None:
        if isinstance(function, black_box):
            raise TypeError(
                f"{role} is a black_box, but must be written with torch. For NumPy or scipy, give "
                "the sensor a log_prob and a sampler."
            )
        self.role = role
        self.is_joint = self.is_joint_normal = self.is_normal = self.is_discrete = False

        def bound(use: Callable[..., Tensor], may_draw: bool = False) -> BoundFunction:
            adapt = partial(partial, self._unvalidated, use)
            return BoundFunction(function, role, domain, adapt=adapt, may_draw=may_draw)

        self.log_prob, self.is_valid = bound(_log_prob), bound(_is_valid)
        self.mean, self.spread = bound(_mean), bound(_spread)
        self._draw = bound(_draw, may_draw=True)

    @property
    def has_own_shape(self) -> bool:
        """Whether its values are continuous and not Gaussian, as those with heavy tails are.

        Counts are left out: their mean and variance give the slope of their likelihood.
        """
        return not (self.is_normal or self.is_joint or self.is_discrete)

    def draw(self, x: Tensor, context: Context, generator: torch.Generator, when: str) -> Tensor:
        """Draw y ~ p(y | x) for each state, ``(..., members, *shape)``."""
        if not self.is_valid(x, context).all():  # some of torch's samplers would never return
            raise ValueError(
                f"{self.role} has an argument out of its range at time {when}, such as a negative "
                "rate. Declare bounds, or clamp the argument."
            )
        return self._draw(x, context.seeded(draw_seed(generator)))

    def _unvalidated(self, *arguments: Any, **times: Any) -> Any:
        with _Unvalidated():
            return self._apply(*arguments, **times)

    def _apply(
        self, use: Callable[..., Tensor], function: Any, *arguments: Any, **times: Any
    ) -> Any:
        """Build one member's distribution, and give it to ``use`` with the data or a zero."""
        *data, x, p = arguments
        found = function(x, p, **times)
        if not isinstance(found, Distribution):
            raise TypeError(
                f"{self.role} must return a torch.distributions object, such as "
                f"torch.distributions.Poisson(rate), not a {type(found).__name__}."
            )
        while isinstance(found, Independent):  # so that each value may be missing by itself
            found = found.base_dist
        self.is_joint = bool(found.event_shape)
        self.is_joint_normal = isinstance(found, _JOINT_NORMALS)
        self.is_normal = isinstance(found, td.Normal)
        self.is_discrete = getattr(_support(found), "is_discrete", False)
        like = next(iter(x.values())) if isinstance(x, dict) else x
        # A distribution may hand back one of the user's constants, from wherever that is kept.
        return use(found, *data or [like.new_zeros(())]).to(like.device)


class _Unvalidated(TorchFunctionMode):
    """Lets torch's validation pass, in this thread alone; its own switch is for the whole process.

    It would fail all members for one whose argument is out of range, and cannot branch under vmap.
    Each of its checks reads a tensor as true or false. ``_log_prob`` makes them member by member.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__bool__:
            caller = cast(Any, inspect.currentframe()).f_back
            if caller.f_globals.get("__name__") in _VALIDATORS:
                return True
        return func(*args, **(kwargs or {}))


def _log_prob(distribution: Distribution, y: Tensor) -> Tensor:
    """log p(y), which is -inf for y outside the support, and for arguments out of range."""
    terms, possible = distribution.log_prob(y), _in_range(distribution, y.new_zeros(()))
    # An explicit validate_args=False asks for the formula at any y, such as a count of 2.5.
    if vars(distribution).get("_validate_args", True) and (support := _support(distribution)):
        possible = possible & support.check(y)
    if (logits := vars(distribution).get("logits")) is not None and logits.shape == terms.shape:
        # Where nothing can happen and nothing did, torch multiplies zero by infinity.
        terms = terms.where(~(logits.isneginf() & (y == 0) & terms.isnan()), 0.0)
    return terms.where(possible, -math.inf)


def _is_valid(distribution: Distribution, zero: Tensor) -> Tensor:
    batch, event = distribution.batch_shape, distribution.event_shape
    return _in_range(distribution, zero).reshape(batch + (1,) * len(event)).expand(batch + event)


def _in_range(distribution: Distribution, zero: Tensor) -> Tensor:
    """Whether the arguments meet their constraints, over the distribution's ``batch_shape``."""
    valid, given = (zero == 0).expand(distribution.batch_shape), vars(distribution)
    for name, constraint in distribution.arg_constraints.items():
        if name in given and not constraints.is_dependent(constraint):
            # Its Cholesky factor has been taken already.
            valid = valid & (constraint.check(given[name]) if constraint.event_dim < 2 else True)
    base = given.get("base_dist")
    if base is None or base.batch_shape != distribution.batch_shape:
        return valid
    return valid & _in_range(base, zero)


def _support(distribution: Distribution) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _mean(distribution: Distribution, zero: Tensor) -> Tensor:
    return distribution.mean


def _spread(distribution: Any, zero: Tensor) -> Tensor:
    if not distribution.event_shape:
        return distribution.variance.clamp(min=0).sqrt()
    if not isinstance(distribution, _JOINT_NORMALS):
        raise NotImplementedError
    return distribution.covariance_matrix


def _draw(distribution: Distribution, zero: Tensor) -> Tensor:
    """One sample. torch's own samplers of the first four kinds cannot be batched."""
    with _OwnDraws(zero):
        if isinstance(distribution, td.Beta):
            shapes = [distribution.concentration1, distribution.concentration0]
            return _draw(td.Dirichlet(torch.stack(shapes, -1), validate_args=False), zero)[..., 0]
        if isinstance(distribution, td.Dirichlet):
            parts = td.Gamma(distribution.concentration + zero, 1.0, validate_args=False).sample()
            return parts / parts.sum(-1, keepdim=True)
        if isinstance(distribution, td.Geometric):
            failure = 1 - distribution.probs
            return td.NegativeBinomial(1 + zero, failure, validate_args=False).sample()
        if isinstance(distribution, td.Multinomial):
            return Draws(zero, None).multinomial(distribution.total_count, distribution.probs)
        return distribution.sample()


class _OwnDraws(TorchFunctionMode):
    """Gives each member its own tensor to fill with draws, since vmap refuses a shared one."""

    def __init__(self, member: Tensor) -> None:
        super().__init__()
        self._member = member

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _FILLERS:
            args = (args[0] + self._member, *args[1:])
        if func is Tensor.clamp_:  # for which vmap would loop over the members
            return args[0].copy_(torch.clamp(*args, **(kwargs or {})))
        return func(*args, **(kwargs or {}))
