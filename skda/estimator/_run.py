"""Where a run stands."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from skda._random import make_generator
from skda.estimator._checkpoint import storable
from skda.labels._grid import Grid
from skda.labels._results import Estimate
from skda.labels._timeline import Timeline

# What a filter knows at one time. Steps return a new one and never write into the old.
Belief = dict[str, Tensor]
Diagnostics = dict[str, float]


@dataclass(frozen=True)
class Run:
    """All that changes as a run goes on. Replacing it is what commits a ``partial_fit``."""

    belief: Belief
    random_state: Tensor
    timeline: Timeline
    layouts: dict[str, Grid] = field(default_factory=dict)
    log_likelihood: float = 0.0
    n_observed: int = 0
    n_surprises: int = 0
    last: Estimate | None = None
    # Observations that are still needed, detached from their sensors.
    recent: tuple[dict[str, Any], ...] = ()
    # A smoother's new estimates of the rows before those that it was just given.
    revised: tuple[Estimate, ...] = ()
    # What was trained for the whole run.
    learnt: Any = None

    def to(self, like: Tensor, seed: int) -> "Run":
        """On the device and in the dtype of ``like``."""
        belief, recent = _moved((self.belief, self.recent), like)
        moved = replace(self, belief=belief, recent=recent)
        same_kind = len(self.random_state) == len(torch.Generator(like.device).get_state())
        return moved if same_kind else moved.reseeded(seed, like.device)

    def reseeded(self, seed: int, device: torch.device) -> "Run":
        generator = make_generator(seed, f"resumed {self.timeline.n_rows}", device)
        return replace(self, random_state=generator.get_state())


def _moved(value: Any, like: Tensor) -> Any:
    if isinstance(value, Tensor):
        return value.to(like.device, like.dtype if value.is_floating_point() else None)
    if isinstance(value, dict):
        return {key: _moved(item, like) for key, item in value.items()}
    return tuple(_moved(item, like) for item in value) if type(value) is tuple else value


storable(Run, "Position")
