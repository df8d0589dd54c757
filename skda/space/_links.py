"""Localization that is learnt from the members, for a state with no declared geometry.

Two variables are linked if they correlate more than chance would make them. A link is there or not,
so it passes no gradient, as a radius passes none.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from skda.linalg._batch import choose
from skda.linalg._likelihood import Groups, Predictor, predict_in_groups
from skda.linalg._members import column_blocks, unit_anomalies
from skda.linalg._tapers import Block, Dense, Layout, Patches
from skda.space._localizers import ColumnLocalizer, DenseLocalizer, group_width
from skda.space._radii import N_ANCHORS

# How many of a variable's links may be due to chance.
_FALSE_LINKS = 0.1
_PAIRS_AT_ONCE = 4_000_000


def least_link(n_members: int, n_others: int) -> float:
    """The squared correlation that chance seldom passes among so many, by Fisher's transform."""
    z = NormalDist().inv_cdf(1 - _FALSE_LINKS / 2 / n_others)
    return math.tanh(z / max(n_members - 3, 1) ** 0.5) ** 2


def squared_correlations(first: Tensor, second: Tensor) -> Tensor:
    """Between the columns of two sets of members, ``(..., first's, second's)``."""
    left, right = (unit_anomalies(own.detach())[0] for own in (first, second))
    return (left.mT @ right).square_()


@dataclass(frozen=True)
class _LinkedTaper(Dense):
    """A taper that knows its weights between the cells and the values, ``(..., size, values)``."""

    at_values: Tensor

    def weights_at(self, cells: Tensor) -> Tensor:
        return self.at_values


class LinkedCells(DenseLocalizer):
    """Tapers a small state by the share of their links that two variables have in common.

    With rows of ``links``, ``(..., size, size)``, scaled to length one, that is ``M M'``. It is a
    valid correlation, one within a group whose members are all linked, and falls off along a chain.
    """

    def __init__(self, own: DenseLocalizer, links: Tensor) -> None:
        vars(self).update(vars(own))
        self._roots = self._of_values = normalize(links, dim=-1)
        self._is_everywhere = torch.zeros_like(links[..., :1, :], dtype=torch.bool)

    @classmethod
    def of(cls, own: DenseLocalizer, links: Tensor, radius: Any) -> DenseLocalizer:
        """With the neighbours within a radius, which may be zero; ``own`` if those are all."""
        identity = torch.ones_like(links[..., 0], dtype=own.like.dtype).diag_embed()
        if np.all(radius == 0):
            return cls(own, identity.maximum(links))
        # Multiplied by itself, this taper has the given radius.
        near = own.taper(np.where(radius, radius, 1.0)[()] / 2**0.5)
        if near is None or (np.all(radius) and not (links & (near.weights == 0)).any()):
            return own
        has_index = torch.as_tensor(radius != 0, device=links.device)
        return cls(own, choose(has_index, near.weights, identity).maximum(links))

    def place(self, members: Tensor, residuals: Tensor, cells: Tensor) -> None:
        """Link each value as its cell is, unless it follows other cells more than that one."""
        squares = squared_correlations(residuals, members)
        linked = squares * (squares > least_link(*members.shape[-2:]))
        own = squares.gather(-1, cells.clamp(min=0)[:, None].expand_as(squares[..., :1]))
        is_elsewhere = (own * (cells >= 0)[:, None] < 0.5) & (linked.sum(-1, True) > 0.5)
        self._is_everywhere = (cells < 0) & ~is_elsewhere.mT
        links = (linked > 0).to(squares).where(is_elsewhere, self._roots[..., cells, :])
        self._of_values = normalize(links.masked_fill(self._is_everywhere.mT, 1), dim=-1)

    def taper(self, radius: Any) -> Dense:
        at_values = (self._roots @ self._of_values.mT).masked_fill(self._is_everywhere, 1)
        return _LinkedTaper(self._roots @ self._roots.mT, at_values)

    def predictor(self, radius: Any, cells: Tensor) -> Predictor:
        order, width = cells.argsort(stable=True), group_width(len(cells))
        index = pad(order, (0, -len(order) % width), value=-1).view(-1, width)
        roots = self._of_values[..., index, :] * (index >= 0)[..., None]
        groups = Groups(index.clamp(min=0), order.argsort(), roots @ roots.mT)
        return partial(predict_in_groups, groups=groups)


@dataclass
class _Links:
    """A ``Layout`` in which each cell has its own ``sources`` and ``weights``, ``(size, k)``."""

    size: int
    unplaced: Tensor
    sources: Tensor
    weights: Tensor

    def blocks(self) -> Iterator[Block]:
        nodes = torch.arange(self.size, device=self.sources.device)[:, None]
        patches = Patches(nodes, self.sources, self.weights[:, None])
        yield Block(self.size, lambda: [patches.some(self.weights.any(1))], [], nodes)


class LinkedColumns(ColumnLocalizer):
    """Updates each cell of a large state by the values that it is linked with, up to a ``budget``.

    Finding those takes a time in proportion to the cells times the values.
    """

    def __init__(
        self, own: ColumnLocalizer, members: Tensor, residuals: Tensor, cells: Tensor, budget: float
    ) -> None:
        vars(self).update(vars(own))
        least, found = least_link(*residuals.shape), []
        values, count = unit_anomalies(residuals.detach())[0], min(math.ceil(budget), len(cells))
        numbers = torch.arange(members.shape[1], device=cells.device)
        for some in numbers.split(max(_PAIRS_AT_ONCE // len(cells), 1)):
            squares = (unit_anomalies(members[:, some].detach())[0].T @ values).square_()
            found.append(squares.masked_fill_(some[:, None] == cells, 1).topk(count))
        squares, self._sources = map(torch.cat, zip(*found, strict=True))
        self._weights = (squares > least).to(squares)

    def layout(self, cells: Tensor, radius: float, n: int, support: Tensor | None = None) -> Layout:
        return self.links(support)

    def links(self, support: Tensor | None = None) -> Layout:
        """The layout of all cells, or of those in ``support``."""
        some = slice(None) if support is None else support
        sources = self._sources[some]
        return _Links(len(sources), sources[:0, 0], sources, self._weights[some])


def far_share(own: ColumnLocalizer, members: Tensor, cells: Tensor, radius: float) -> Tensor:
    """The share of some observed cells whose strongest link lies beyond the radius."""
    seen = cells[cells >= 0].unique()
    if not len(seen):
        return members.new_zeros(())
    anchors = seen[:: math.ceil(len(seen) / N_ANCHORS)]
    squares = torch.cat(
        [squared_correlations(members[:, anchors], block) for block in column_blocks(members)], 1
    )
    strength, partners = squares.scatter_(1, anchors[:, None], 0).max(1)
    here, there = (torch.from_numpy(own.sites().at(c.cpu().numpy())) for c in (anchors, partners))
    is_far = (own.scope().reach(radius).taper(here, there) == 0).to(members.device)
    is_far |= radius == math.inf  # there is no index to go by
    return (is_far & (strength > least_link(*members.shape))).to(members).mean()
