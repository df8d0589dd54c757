"""What a function adds to a straight line over a Gaussian, from its values at sigma points.

The points lie along the Gaussian's axes, at the five nodes of Gauss and Hermite. In a small state
four more lie between each pair of axes, so that a cubic of two variables, or any quadratic, gets
its exact mean and covariance. Only departures from the tangent are averaged. A linear function has
none, and so stays exact.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from skda.linalg._batch import all_finite
from skda.linalg._matrices import column_lengths, safe_sqrt

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# The points between the axes grow in number with the square of the size.
_MAX_PAIRED_SIZE = 12


class Regression(NamedTuple):
    """``offset + z @ slope + e @ rest``, for the Gaussian's own z and another standard normal e."""

    offset: Tensor
    slope: Tensor
    rest: Tensor

    def scaled(self, factor: Tensor) -> "Regression":
        return Regression(*(part * factor for part in self))

    @property
    def size(self) -> Tensor:
        """The root mean square of each output, ``(..., 1, outputs)``."""
        return column_lengths(torch.cat(self, -2)).unsqueeze(-2)


@dataclass(frozen=True)
class SigmaRule:
    """The points for a standard normal of some size, and the sums over values at them.

    The first point is the centre. Values are ``(..., points, outputs)``.
    """

    size: int
    like: Tensor

    @cached_property
    def _tables(self) -> tuple[Tensor, ...]:
        """The points, the weights of an axis, and the rows that give a ``Regression``."""
        n, eye = self.size, np.eye(self.size)
        nodes, weights = np.delete(_NODES, 2), np.delete(_WEIGHTS, 2)
        first, second = np.triu_indices(n * (n <= _MAX_PAIRED_SIZE), 1)
        near, (one, other) = nodes[2], np.array([[1.0, 1, -1, -1], [1, -1, 1, -1]])[..., None]
        between = near * (np.kron(eye[first], one) + np.kron(eye[second], other))
        points = np.vstack([np.zeros(n), np.kron(eye, nodes[:, None]), between])
        # Hermite's polynomials, which are orthonormal over the nodes.
        norms = np.sqrt([math.factorial(k) for k in range(5)])
        terms = (np.polynomial.hermite_e.hermevander(nodes, 4) / norms).T * weights
        along = np.vstack([np.tile(terms[0], n), np.kron(eye, terms[1]), np.kron(eye, terms[2:])])
        along = np.pad(along, [(0, 0), (1, len(between))])

        def across(signs: np.ndarray) -> np.ndarray:
            rows = np.kron(np.eye(len(first)), signs.T / 4)
            return np.pad(rows, [(0, 0), (4 * n + 1, 0)])

        # The coefficients of z_i z_j, and of z_i z_j^2 = z_i + z_i (z_j^2 - 1) in both orders.
        odd = np.pad(np.kron(eye, [0, -0.5, 0.5, 0]), [(0, 0), (1, len(between))])
        cubic = np.vstack([across(one) - odd[first], across(other) - odd[second]]) / near**3
        along[1 : n + 1] += eye[np.r_[first, second]].T @ cubic
        rows = np.vstack([along, across(one * other) / near**2, 2**0.5 * cubic])
        with torch.inference_mode(False):
            return tuple(map(self.like.new_tensor, (points, weights, rows)))

    @property
    def points(self) -> Tensor:
        return self._tables[0]

    def regress(self, values: Tensor, axes: Tensor) -> Regression:
        """The regression on z of values at ``z = points @ axes``."""
        centre = values[..., :1, :]
        terms = self._tables[2] @ (values - centre)
        offset, slope, rest = terms.tensor_split([1, self.size + 1], -2)
        return Regression(centre + offset, axes.mT @ slope, rest)

    def curved(self, rest: Tensor, directions: Tensor) -> Tensor:
        """Each output's second derivatives times its own direction, both along the axes."""
        n = self.size
        found = 2**0.5 * rest[..., : 3 * n : 3, :] * directions
        if (mixed := rest[..., 3 * n : 3 * n + n * (n - 1) // 2, :]).numel():
            first, second = torch.triu_indices(n, n, 1, device=rest.device)
            found = found.index_add(-2, first, mixed * directions[..., second, :])
            found = found.index_add(-2, second, mixed * directions[..., first, :])
        return found

    def positive_mean(self, values: Tensor) -> Tensor:
        """The mean of positive values, which the centre's negative weight cannot take to zero."""
        centre = values[..., :1, :]
        change = self._tables[2][:1] @ (values - centre)
        return centre / (1 - change.clamp(max=0) / centre) + change.clamp(min=0)

    def turning(self, values: Tensor) -> Tensor:
        """The share of each output's rises and falls along the axes that cancel."""
        along = (values[..., 1 : 4 * self.size + 1, :] - values[..., :1, :]).unflatten(-2, (-1, 4))
        first, second, third, last = along.unbind(-2)
        steps = torch.stack([second - first, -second, third, last - third])
        whole, net = (
            part.sum(-2, keepdim=True) for part in (steps.abs().sum(0), steps.sum(0).abs())
        )
        return (whole - net) / whole.where(whole > 0, 1.0)

    def log_mean_exp(self, logs: Tensor) -> Tensor:
        """``log E exp(logs)`` for ``(..., points)``, as a product over the axes."""
        weights = self._tables[1]
        along = (logs[..., 1 : 4 * self.size + 1] - logs[..., :1]).unflatten(-1, (-1, 4))
        centre = (1 - weights.sum()).log().expand_as(along[..., :1])
        return logs[..., 0] + torch.cat([centre, along + weights.log()], -1).logsumexp(-1).sum(-1)


def axes_of(root: Tensor) -> Tensor:
    """Orthonormal rows Q, for which ``Q root`` is the symmetric root of the correlations, scaled.

    Points along those follow the covariance alone, whatever the variables' order and units.
    """
    std = column_lengths(root).unsqueeze(-2)
    scaled = root / std.where(std > 0, 1.0)
    left, values, right = torch.linalg.svd(scaled.detach(), full_matrices=False)
    if not root.requires_grad:
        return (left @ right).mT
    # Singular vectors have no derivative where values repeat, but this product of them has.
    change = left.mT @ (scaled - scaled.detach()) @ right.mT
    sums = values[..., None] + values[..., None, :]
    turn = (change - change.mT) / sums.where(sums > torch.finfo(sums.dtype).eps ** 0.5, torch.inf)
    return ((left + left @ turn) @ right).mT


def where_defined(function: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """A function's values at points that may be far out, and at which ones it has any.

    The others get the value at the first point, and the flags are ``(..., points, 1)``.
    """
    first = points[..., :1, :]
    with np.errstate(all="ignore"):
        try:
            values = function(points)
        except (ArithmeticError, ValueError):
            if points.ndim > 2:  # the loop takes the series apart
                raise
            values = pad(function(first), (0, 0, 0, len(points) - 1), value=torch.nan)
            for k in range(1, len(points)):
                with suppress(ArithmeticError, ValueError):
                    values[k] = function(points[k : k + 1])[0]
    # Their squares will be summed.
    is_defined = (values.abs() < torch.finfo(values.dtype).max ** 0.4).all(-1, keepdim=True)
    if is_defined.all():
        return values, is_defined
    if values.requires_grad and not all_finite(values):  # no mask keeps a NaN out of a gradient
        values = function(points.where(is_defined, first))
    return values.where(is_defined, values[..., :1, :]), is_defined


def beyond_rounding(departures: Tensor, magnitudes: Tensor) -> Tensor:
    """The departures, with zeros for an output where rounding explains them all."""
    slack = 16 * torch.finfo(departures.dtype).eps * magnitudes.amax(-2, keepdim=True)
    return departures * (departures.abs() > slack).any(-2, keepdim=True)


def ramp(ratio: Tensor) -> Tensor:
    """Zero up to a ratio of one, one from ten on, and smooth between.

    Every choice goes by such a weight, since a branch would put a jump into the likelihood.
    """
    share = ratio.clamp(1, 10).log10()
    return share.square() * (3 - 2 * share)


def length(values: Tensor) -> Tensor:
    """The Frobenius norm, ``(..., 1, 1)``."""
    return safe_sqrt(values.square().sum((-2, -1), keepdim=True))
