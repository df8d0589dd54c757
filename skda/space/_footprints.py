"""Finding where the outputs of an arbitrary sensor lie, by probing it."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from skda._random import make_generator, normal
from skda.core._jacobian import BatchFunction, pushforward
from skda.space._geometry import Geometry

_N_PROBES = 16
# An output whose footprint has this share of the domain's radius has no meaningful place.
_WIDE = 0.5


@torch.no_grad()
def response(
    operator: BatchFunction,
    draw_states: Callable[[int, torch.Generator], Tensor],
    device: torch.device,
) -> Tensor:
    """How each output varies over a few fixed states. It tells a move from a new gain or offset."""
    outputs = operator(draw_states(4, make_generator(0, "probe", device)))
    changes = (outputs[1:] - outputs[0]).abs()
    return (changes / changes.amax(0)).nan_to_num(0)


@torch.no_grad()
def locate_outputs(
    operator: BatchFunction,
    differentiable: bool,
    draw_states: Callable[[int, torch.Generator], Tensor],
    geometry: Geometry,
) -> Tensor:
    """The cell nearest to the centre of each output's footprint, or -1 if that is wide.

    For random u, E[(H u)(H (u * position))] / E[(H u)^2] is the position averaged with weights
    H^2. It is exact for an output that reads one cell, and never needs H itself.
    """
    device, places = geometry.like.device, geometry.horizontal
    generator = make_generator(0, "probe", device)
    x = draw_states(_N_PROBES, generator)
    direction = normal(x.shape, x, generator) * x.std(0)

    def respond(tangent: Tensor) -> Tensor:
        if differentiable:
            return pushforward(operator, x, tangent).nan_to_num(0, 0, 0)
        step = 0.01  # of the spread: long enough for an output in single precision
        return (operator(x + step * tangent) - operator(x - step * tangent)).nan_to_num(0, 0, 0)

    plain = respond(direction)
    energy = plain.square().sum(0)

    def centroids(points: np.ndarray) -> tuple[np.ndarray, Tensor]:
        """Of each output; and its extent, as a share of that of all the points."""
        middle = np.nanmean(points, 0)
        axes = x.new_tensor(np.nan_to_num(points - middle))
        radius = axes.square().sum(1).mean().sqrt().clamp(min=torch.finfo(x.dtype).tiny)
        weighted = torch.stack([respond(direction * axis / radius) for axis in axes.T])
        centroid = ((weighted * plain).sum(1) / energy).nan_to_num(0, 0, 0)
        extent = ((weighted - centroid[:, None] * plain).square().sum((0, 1)) / energy).sqrt()
        return (centroid.T * radius).cpu().numpy() + middle, extent

    found, extent = centroids(places.points[geometry.place])
    place = geometry.nearest(found)[1][:, 0]
    cells = np.flatnonzero(np.isin(geometry.place, place))
    # Within its column, an output takes the nearest cell by variable and level.
    points, wanted = geometry.place[cells, None].astype(float), place[:, None].astype(float)
    if (levels := geometry.levels()).size:
        points = np.hstack([points * (1 + levels.shape[1]), levels[cells]])
        wanted = np.hstack([wanted * (1 + levels.shape[1]), centroids(levels)[0]])
    nearest = cells[KDTree(points, balanced_tree=False).query(wanted)[1]]
    return torch.where(extent < _WIDE, torch.as_tensor(nearest, device=device), -1)
