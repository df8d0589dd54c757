"""What a filter knows at one time, and what an update makes of it.

Steps return a new belief and never write into the old one. ``...`` in a shape is the batch.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from skda._random import normal
from skda.core._batch import pick_rows
from skda.core._matrices import column_lengths, triangle

if TYPE_CHECKING:
    from skda.core.policies._inflation import Relaxation

B = TypeVar("B")
# Does to the members' values of other variables what an update did to those of the state.
Transform = Callable[..., Any]


@dataclass(frozen=True)
class Normal:
    """``mean + z @ root`` for standard normal rows z: ``(..., size)`` and ``(..., size, size)``."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, points: Tensor, weights: Tensor | None = None) -> "Normal":
        if weights is None:
            weights = torch.full_like(points[..., 0], 1 / points.shape[-2])
        mean = weights.unsqueeze(-2) @ points
        root = triangle(weights.sqrt()[..., None] * (points - mean))
        signs = 1 - 2 * (root.diagonal(0, -2, -1) < 0).to(root)
        return cls(mean.squeeze(-2), root * signs[..., None])

    @property
    def std(self) -> Tensor:
        return column_lengths(self.root)

    def place(self, base: Tensor) -> Tensor:
        return self.mean.unsqueeze(-2) + base @ self.root

    def standardize(self, points: Tensor) -> Tensor:
        return torch.linalg.solve(self.root, points - self.mean.unsqueeze(-2), left=False)

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        shape = (*self.mean.shape[:-1], n, self.root.shape[-2])
        return self.place(normal(shape, self.mean, generator))


@dataclass(frozen=True)
class Tuning:
    """What the automatic inflation and radius have learnt. None or NaN is nothing yet.

    Attributes
    ----------
    boost : (...)
        The log of the factor by which innovations have raised the inflation.
    areas : (..., radii)
        How many cells' worth of squared correlation each radius takes in.
    evidence : (..., candidates)
        How much likelier the data was under each halving of the radius.
    gains : (steps,)
        How much better each step up in the radius predicted values that were left out.
    odds : (..., size)
        The log odds that the data informs each variable, where no taper can tell.
    countdown : (...)
        For how many more updates modes are watched for, since the last that had any.
    """

    boost: Tensor
    areas: Tensor | None = None
    evidence: Tensor | None = None
    gains: Tensor | None = None
    odds: Tensor | None = None
    countdown: Tensor | None = None


@dataclass(frozen=True)
class Ensemble:
    """Equally likely ``members``, ``(..., n, size)``, with their ``latent`` parameters if any."""

    members: Tensor
    tuning: Tuning
    latent: Tensor | None = None

    @property
    def joint(self) -> Tensor:
        """Each member's state, and then its latent parameters."""
        return self.members if self.latent is None else torch.cat([self.members, self.latent], -1)


@dataclass(frozen=True)
class Particles:
    """``states``, ``(..., n, size)``, with their parameters' ``values`` and their weights.

    ``ancestors`` says which earlier particle each comes from, if the last forecast resampled.
    """

    states: Tensor
    values: Tensor
    log_weights: Tensor
    weights: Tensor
    ancestors: Tensor | None = None

    def picked(self, index: Tensor) -> Self:
        """With what the particles at ``index`` carry, and the weights as they are."""
        return replace(
            self, states=pick_rows(self.states, index), values=pick_rows(self.values, index)
        )


@dataclass(frozen=True)
class Update(Generic[B]):
    """The belief given the data, the log density of the data, ``(...)``, and how it came about.

    Attributes
    ----------
    relaxation
        The automatic inflation that followed the transform, if any did.
    bend
        The most by which the first line through the sensors missed a member, if that was measured.
    """

    belief: B
    log_evidence: Tensor
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    transform: Transform | None = None
    relaxation: "Relaxation | None" = None
    bend: Any = math.inf


@dataclass(frozen=True)
class Paths:
    """Whole trajectories of states and parameters, ``(n, frames, size)``.

    They are ``anchored`` once their first frame is their own past, and no longer the first state.
    """

    frames: Tensor
    anchored: bool = False
