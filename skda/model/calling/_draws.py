"""The ``rng`` that a function gets: the methods of NumPy's generator, on tensors.

It has one more, ``euler_multinomial``, for the exits from a compartment.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._random import normal, uniform
from skda.linalg._matrices import covariance_factor

Size = int | Sequence[int] | None


class Draws:
    """Draws in the state's dtype. All are made of five basic kinds, which it lists in ``kinds``.

    ``smallest`` is the size of the smallest draw.

    An argument out of its range is moved to the nearest valid value, and flagged in ``faults``: an
    ensemble's update may well leave a compartment a little below zero.

    Parameters
    ----------
    member
        A zero. Under vmap, it gives each member a copy of a constant, and so a draw of its own.
    generator
        None is torch's global one, for use where that has been seeded for the call.
    """

    def __init__(self, member: Tensor, generator: torch.Generator | None) -> None:
        self._member, self._generator = member, generator
        self.kinds: set[str] = set()
        self.faults: dict[str, Tensor] = {}
        self.smallest = math.inf

    def standard_normal(self, size: Size = None) -> Tensor:
        return self._normal(*self._tensors(size, 0.0))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Size = None) -> Tensor:
        loc, scale = self._tensors(size, loc, scale)
        return loc + scale * self._normal(loc)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Size = None) -> Tensor:
        return self.normal(mean, sigma, size).exp()

    def multivariate_normal(self, mean: Any, cov: Any, size: Size = None) -> Tensor:
        (mean,), (cov,) = self._tensors(None, mean), self._tensors(None, cov)
        factor, is_valid = covariance_factor(cov, branches=False)
        self._flag("multivariate_normal got a cov that is no covariance", ~is_valid)
        shape = mean.shape if size is None else (*_shape(size), mean.shape[-1])
        return mean + (factor @ self.standard_normal(shape)[..., None])[..., 0]

    def standard_t(self, df: Any, size: Size = None) -> Tensor:
        (df,) = self._tensors(size, df)
        return self._normal(df) * (df / self.chisquare(df)).sqrt()

    def random(self, size: Size = None) -> Tensor:
        return self._uniform(*self._tensors(size, 0.0))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Size = None) -> Tensor:
        low, high = self._tensors(size, low, high)
        return low + (high - low) * self._uniform(low)

    def integers(self, low: Any, high: Any = None, size: Size = None) -> Tensor:
        low, high = self._tensors(size, *((0, low) if high is None else (low, high)))
        return self.uniform(low, high).floor().minimum(high - 1).long()

    def choice(self, a: Any, size: Size = None, *, p: Any = None) -> Tensor:
        """Draws from ``a`` with the chances ``p``, with replacement."""
        options = torch.arange(a) if isinstance(a, int) else self._tensor(a)
        chances = self._tensor([1.0] * len(options) if p is None else p).cumsum(0)
        index = (self.random(size)[..., None] * chances[-1] > chances[:-1]).sum(-1)
        chosen = options.to(index.device).index_select(0, index.flatten())
        return chosen.reshape((*index.shape, *options.shape[1:]))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Size = None) -> Tensor:
        loc, scale = self._tensors(size, loc, scale)
        return loc + scale * (self._gamma(1 + 0 * loc) - self._gamma(1 + 0 * loc))

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Size = None) -> Tensor:
        loc, scale = self._tensors(size, loc, scale)
        return loc + scale * self._uniform(loc).logit()

    def standard_gamma(self, shape: Any, size: Size = None) -> Tensor:
        return self.gamma(shape, 1.0, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Size = None) -> Tensor:
        shape, scale = self._tensors(size, shape, scale)
        shape = self._within(shape, "gamma got a negative shape")
        return scale * (self._gamma(shape.nan_to_num(1, 1)) + 0 * shape)

    def standard_exponential(self, size: Size = None) -> Tensor:
        return self.gamma(1.0, 1.0, size)

    def exponential(self, scale: Any = 1.0, size: Size = None) -> Tensor:
        return self.gamma(1.0, scale, size)

    def weibull(self, a: Any, size: Size = None) -> Tensor:
        (a,) = self._tensors(size, a)
        return self._gamma(torch.ones_like(a)) ** (1 / a)

    def chisquare(self, df: Any, size: Size = None) -> Tensor:
        return self.gamma(self._tensor(df) / 2, 2.0, size)

    def beta(self, a: Any, b: Any, size: Size = None) -> Tensor:
        first, second = map(self.gamma, self._tensors(size, a, b))
        return first / (first + second)

    def dirichlet(self, alpha: Any, size: Size = None) -> Tensor:
        alpha = self._tensor(alpha)
        parts = self.gamma(alpha, 1.0, None if size is None else (*_shape(size), alpha.shape[-1]))
        return parts / parts.sum(-1, keepdim=True)

    def poisson(self, lam: Any = 1.0, size: Size = None) -> Tensor:
        lam = self._within(self._tensors(size, lam)[0], "poisson got a negative lam")
        return self._poisson(lam.nan_to_num(0, 0)) + 0 * lam

    def negative_binomial(self, n: Any, p: Any, size: Size = None) -> Tensor:
        n, p = self._tensors(size, n, p)
        p = self._within(p, "negative_binomial got a p outside 0 to 1", 1.0)
        return self.poisson(self.gamma(n, (1 - p) / p))

    def geometric(self, p: Any, size: Size = None) -> Tensor:
        return 1 + self.negative_binomial(1.0, p, size)

    def binomial(self, n: Any, p: Any, size: Size = None) -> Tensor:
        n, p = self._tensors(size, n, p)
        n = self._within(n, "binomial got a negative n")
        return self._thinned(n, self._within(p, "binomial got a p outside 0 to 1", 1.0))

    def multinomial(self, n: Any, pvals: Any, size: Size = None) -> Tensor:
        """Counts of n trials by outcome. As in NumPy, the last takes what the others leave."""
        chances = self._within(self._tensor(pvals), "multinomial got pvals outside 0 to 1", 1.0)
        self._flag("multinomial got pvals that sum to over 1", chances[..., :-1].sum(-1) > 1.0001)
        n, _ = self._tensors(size, n, chances[..., 0])
        return self._multinomial(self._within(n, "multinomial got a negative n"), chances)

    def euler_multinomial(self, n: Any, rates: Any, dt: Any) -> Tensor:
        """How many of n leave within ``dt`` by each of the competing ``rates``.

        Binomial(n, 1 - exp(-dt sum(rates))) leave, and are shared out in proportion to the rates.
        Those are a list, or the last axis of a tensor. The result has a last axis over them.
        """
        if isinstance(rates, list | tuple):
            rates = torch.stack(tuple(self._tensors(None, *rates)), -1)
        rates = self._within(self._tensor(rates), "euler_multinomial got a negative rate")
        n, total = self._tensors(None, n, rates.sum(-1))
        n = self._within(n, "euler_multinomial got a negative n")
        leaving = self._thinned(n, -torch.expm1(-total * dt))
        return self._multinomial(leaving, rates / total.where(total > 0, 1.0)[..., None])

    def __getattr__(self, name: str) -> Any:
        known = [n for n, v in vars(Draws).items() if callable(v) and not n.startswith("_")]
        raise AttributeError(
            f"rng has no method {name!r}. It has {', '.join(sorted(known))}. A skda.black_box gets "
            "all of NumPy's."
        )

    def _multinomial(self, n: Tensor, chances: Tensor) -> Tensor:
        """By one binomial for each outcome, given the counts before it."""
        counts, left = [], torch.ones_like(n)
        for chance in chances.unbind(-1)[:-1]:
            counts.append(self._thinned(n, (chance / left.where(left > 0, 1.0)).clamp(max=1)))
            n, left = n - counts[-1], left - chance
        return torch.stack([*counts, n], -1)

    def _thinned(self, n: Tensor, p: Tensor) -> Tensor:
        """A binomial draw that hands on a NaN, on which torch would loop for ever."""
        return self._binomial(n.nan_to_num(0, 0), p.nan_to_num(0)) + 0 * (n + p)

    def _within(self, value: Tensor, fault: str, high: float = math.inf) -> Tensor:
        """The value clamped from 0 to ``high``, with the ``fault`` flagged if that moved it."""
        inside = value.clamp(0, high)
        self._flag(fault, (inside - value).abs() > 1e-6)  # less is rounding
        return inside

    def _flag(self, fault: str, flags: Tensor) -> None:
        self.faults[fault] = self.faults.get(fault, False) | flags.any()

    def _tensor(self, value: Any) -> Tensor:
        if isinstance(value, list | tuple):
            return torch.stack(torch.broadcast_tensors(*map(self._tensor, value)))
        if isinstance(value, np.ndarray):
            value = torch.tensor(value.copy())
        return (value.to(self._member) if isinstance(value, Tensor) else value) + self._member

    def _tensors(self, size: Size, *values: Any) -> Sequence[Tensor]:
        """The arguments of a draw, broadcast to ``size`` or against each other."""
        tensors = [self._tensor(value) for value in values]
        if size is not None:
            return [tensor.expand(_shape(size)) for tensor in tensors]
        return tensors if len(tensors) == 1 else torch.broadcast_tensors(*tensors)

    def _stream(self, kind: str, like: Tensor) -> Any:
        """Note a basic draw, and give the generator for it."""
        self.kinds.add(kind)
        self.smallest = min(self.smallest, like.numel() or math.inf)
        return self._generator

    def _normal(self, like: Tensor) -> Tensor:
        return normal(like.shape, like, self._stream("normal", like))

    def _uniform(self, like: Tensor) -> Tensor:
        # In the state's precision: in single, an event of chance 1e-9 would never happen.
        stream = self._stream("uniform", like)
        draws = torch.rand(like.shape, generator=stream, device=like.device, dtype=like.dtype)
        return draws.clamp(min=torch.finfo(like.dtype).tiny)

    def _gamma(self, shape: Tensor) -> Tensor:
        # The package's one private torch call: the public Gamma.rsample takes no generator.
        return torch._standard_gamma(shape, self._stream("gamma", shape))

    def _poisson(self, mean: Tensor) -> Tensor:
        return torch.poisson(mean.detach(), self._stream("poisson", mean))

    def _binomial(self, n: Tensor, p: Tensor) -> Tensor:
        """For any real n: a fraction, as an ensemble's update leaves, goes or stays as a whole."""
        stream, n, p = self._stream("binomial", n), n.detach(), p.detach()
        whole = n.floor()
        return torch.binomial(whole, p, stream) + (n - whole) * (uniform(n.shape, n, stream) < p)


class TypicalDraws(Draws):
    """The mean of each basic draw, for runs with no noise. Normal ones may be given, in order."""

    def __init__(self, member: Tensor, white: Tensor | None = None) -> None:
        super().__init__(member, None)
        self._white, self.n_normal = white, 0

    def _normal(self, like: Tensor) -> Tensor:
        self.kinds.add("normal")
        start, self.n_normal = self.n_normal, self.n_normal + like.numel()
        if self._white is None:
            return torch.zeros_like(like)
        return self._white[start : self.n_normal].reshape(like.shape)

    def _uniform(self, like: Tensor) -> Tensor:
        return self._mean("uniform", torch.full_like(like, 0.5))

    def _gamma(self, shape: Tensor) -> Tensor:
        return self._mean("gamma", shape)

    def _poisson(self, mean: Tensor) -> Tensor:
        return self._mean("poisson", mean)

    def _binomial(self, n: Tensor, p: Tensor) -> Tensor:
        return self._mean("binomial", n * p)

    def _mean(self, kind: str, mean: Tensor) -> Tensor:
        self.kinds.add(kind)
        return mean


class NumpyDraws(np.random.Generator):
    """What a black box gets: NumPy's own generator, with one more method."""

    def __init__(self, *seeds: int) -> None:
        super().__init__(np.random.PCG64(seeds))

    def euler_multinomial(self, n: Any, rates: Any, dt: Any) -> np.ndarray:
        if isinstance(rates, list | tuple):
            rates = np.stack(np.broadcast_arrays(*rates), -1)
        total = rates.sum(-1, keepdims=True)
        leaving = self.binomial(np.rint(n).astype(int), -np.expm1(-total[..., 0] * dt))
        return self.multinomial(leaving, rates / np.where(total > 0, total, 1))


def _shape(size: int | Sequence[int]) -> tuple[int, ...]:
    return (int(size),) if isinstance(size, int | np.integer) else tuple(size)
