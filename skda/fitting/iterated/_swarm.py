"""One pass of iterated filtering: a bootstrap filter whose particles' parameters take a walk."""

from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor

from skda._random import make_generator, normal
from skda.core._batch import pick_rows, take
from skda.core._beliefs import Particles
from skda.core._resampling import resample
from skda.fitting._coordinates import Coordinates
from skda.methods.particles._bootstrap import BootstrapMethod
from skda.model.bound._rows import Part, Row, Rows


@dataclass(frozen=True, kw_only=True)
class Swarm(Particles):
    """``points`` are the constant parameters' coordinates. Each row adds ``white @ stride``."""

    points: Tensor
    stride: Tensor

    def picked(self, index: Tensor) -> Self:
        return replace(super().picked(index), points=pick_rows(self.points, index))


@dataclass(frozen=True)
class SwarmMethod(BootstrapMethod):
    """``columns`` are the places of the constant parameters among all the model's unknowns."""

    coordinates: Coordinates
    columns: Tensor
    first_points: Tensor
    stride: Tensor

    def start(self, generator: torch.Generator) -> Swarm:
        drawn = super().start(generator)
        swarm = Swarm(**vars(drawn), points=self.first_points, stride=self.stride)
        swarm = self.placed(swarm, self.first_points)
        states = self.model.first_states_given(swarm.states, swarm.values, generator)
        return replace(swarm, states=states)

    def propagate(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        swarm = cast(Swarm, belief)
        points = swarm.points + normal(swarm.points.shape, swarm.points, generator) @ swarm.stride
        return super().propagate(self.placed(swarm, points), row, generator)

    def draw_points(self, swarm: Swarm, generator: torch.Generator) -> Tensor:
        return pick_rows(swarm.points, resample(swarm.weights, generator))

    def placed(self, swarm: Swarm, points: Tensor) -> Swarm:
        values = swarm.values.index_copy(-1, self.columns, self.coordinates.values(points))
        return replace(swarm, points=points, values=values)

    def _never_renewed(self, belief: Particles) -> Tensor:
        return belief.values[..., :0]

    def acts_at_start_alone(self, rows: Rows) -> Tensor:
        """Which parameters leave the first step with data as it is. A walk would lose those."""
        device, size = self.model.like.device, len(self.columns)
        if not self.model.starts_from_unknowns:
            return torch.zeros(size, dtype=torch.bool, device=device)
        swarm = self.start(make_generator(0, "probe", device))
        series = 0 if self.model.batch else None
        swarm = swarm if series is None else take(swarm, series)
        candidates = (
            rows.row(k, Part(series, gap)) for k, gap in enumerate(rows.gaps) if gap.n_steps
        )
        if (row := next((row for row in candidates if row.observation.size), None)) is None:
            return torch.ones(size, dtype=torch.bool, device=device)

        def stepped(shift: Tensor | float) -> Tensor:
            generator = make_generator(0, "probe", device)
            moved = BootstrapMethod.propagate(
                self, self.placed(swarm, swarm.points + shift), row, generator
            )
            fit = self.seen_by(moved, row).log_prob(moved.states)
            return torch.cat([moved.states, fit[:, None]], 1).nan_to_num()

        plain, shifts = stepped(0.0), torch.ones_like(swarm.points[0]).diag()
        return torch.stack([(stepped(shift) == plain).all() for shift in shifts])
