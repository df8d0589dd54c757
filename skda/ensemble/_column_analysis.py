"""The Kalman and score analyses of a large state, by column.

Each first finds a ``Correction`` from the cells that the sensors read, and then applies it to all.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.ensemble._analysis import KalmanAnalysis
from skda.ensemble._columns import Correction, Mapper, global_increments, in_turn, shifts
from skda.ensemble._local_analysis import WhitenedInnovations
from skda.ensemble._score_analysis import GaussianScoreAnalysis, Response
from skda.ensemble._score_updates import LocalLinearization, local_score_update
from skda.ensemble._shocks import widened_share
from skda.ensemble._state import Background, Ensemble, Tuning
from skda.ensemble._tuning import Tuner, rotated
from skda.linalg._likelihood import Update
from skda.linalg._members import moments
from skda.linalg._tapers import Layout, pool
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble
from skda.space._localizers import ColumnLocalizer


class ColumnSolution(NamedTuple):
    """A correction, and the background at the observed cells from which it was found.

    A score analysis adds how its linearization ``settled``. After a shock, ``amplitude`` is the
    noise that each observed cell called for, and ``adds_noise`` whether the members got it.
    """

    correction: Correction
    background: Background
    tuning: Tuning
    diagnostics: dict[str, Any]
    settled: LocalLinearization | None = None
    amplitude: Tensor | None = None
    adds_noise: bool = False


@dataclass(frozen=True)
class ColumnKalmanAnalysis(KalmanAnalysis):
    """The LETKF, or its perturbed-observation form."""

    is_local = True

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        observed = ObservationEnsemble.of(observation, belief.members)
        return self.of_observation_ensemble(belief, observed, generator)

    def of_observation_ensemble(
        self, belief: Ensemble, observed: ObservationEnsemble, generator: torch.Generator
    ) -> Update[Ensemble]:
        return _applied(self, belief, observed, self.solve(belief, observed, generator), generator)

    def solve(
        self, belief: Ensemble, observed: ObservationEnsemble, generator: torch.Generator
    ) -> ColumnSolution:
        """Find the correction."""
        background = self.tuner.prepare(belief, observed)
        return _solution(self.tuner, background, observed, self.whitened(background, generator))


@dataclass(frozen=True)
class ColumnScoreAnalysis(GaussianScoreAnalysis):
    """The covariance score's update, which is the LETKF's once the sensors are linearized."""

    @property
    def is_local(self) -> bool:
        return self.prior_score != "diagonal"

    def with_covariance(
        self,
        belief: Ensemble,
        observation: Observation,
        generator: torch.Generator,
        variances_only: bool = False,
    ) -> tuple[Update[Ensemble], Response]:
        if variances_only:
            return super().with_covariance(belief, observation, generator, variances_only)
        observed = ObservationEnsemble.of(observation, belief.members)
        solution = self.solve(belief, observed, generator)
        layout = _layout(solution.background, observed, None)

        def respond(moves: Tensor, innovations: Tensor) -> Tensor:
            """``m + K (d - H m)``, for moves m of the prior mean and d of the innovations."""
            settled, factor = solution.settled, solution.correction.factor
            assert settled is not None
            predicted = settled.jacobian.apply(moves[:, observed.columns])
            total = settled.weight * (innovations - predicted)
            scaled = factor * total.T / (len(belief.members) - 1) ** 0.5
            whitened = solution.correction.whitened._replace(
                innovations=scaled.contiguous(), shrinks=False, draft=True
            )
            return moves + shifts(belief.members, whitened, layout)

        return _applied(self, belief, observed, solution, generator), respond

    def of_observation_ensemble(
        self, belief: Ensemble, observed: ObservationEnsemble, generator: torch.Generator
    ) -> Update[Ensemble]:
        # Noise that was added to earlier members would not reach these, so shocks pass.
        solution = replace(self, shocks=None).solve(belief, observed, generator)
        return _applied(self, belief, observed, solution, generator)

    def solve(
        self, belief: Ensemble, observed: ObservationEnsemble, generator: torch.Generator
    ) -> ColumnSolution:
        """Find the correction, after widening the background for any shock."""
        background = widened = self.tuner.prepare(belief, observed)
        amplitude = None
        # Data from a heavy-tailed or discrete sensor may lie far out without any shock.
        if self.shocks is not None and observed.is_gaussian:
            background, widened, amplitude = self.shocks.widen_ensemble(
                background, observed, belief.members.shape[1], generator
            )
        around = _layout(background, observed, observed.support)
        is_draft = observed.support is not None
        settled = local_score_update(
            widened, observed, around, self.relinearization, mapper_of(self), draft=is_draft
        )
        background = background.linearized(observed, settled.jacobian)
        return _solution(
            self.tuner, background, observed, settled.comparison, stalled=settled.stalled
        )._replace(settled=settled, amplitude=amplitude, adds_noise=widened.nugget is not None)


ColumnAnalysis = ColumnKalmanAnalysis | ColumnScoreAnalysis


def _solution(
    tuner: Tuner,
    background: Background,
    observed: ObservationEnsemble,
    whitened: WhitenedInnovations,
    **diagnostics: Any,
) -> ColumnSolution:
    relaxation, tuning = tuner.relaxation(background)
    around = _layout(background, observed, observed.support)
    correction = Correction(whitened, around, tuner.inflation.factor, relaxation)
    diagnostics["localization_radius"] = background.radius
    return ColumnSolution(correction, background, tuning, diagnostics)


def _applied(
    analysis: ColumnAnalysis,
    belief: Ensemble,
    observed: ObservationEnsemble,
    solution: ColumnSolution,
    generator: torch.Generator,
) -> Update[Ensemble]:
    """Apply a solution to all cells and to the parameters, and then rotate."""
    correction, background, before = solution.correction, solution.background, belief.members
    layout, diagnostics = _layout(background, observed, None), solution.diagnostics
    if correction.relaxation is not None and observed.support is not None:
        found = correction.relaxation.information
        found = found.new_zeros(1, before.shape[1]).index_add(1, observed.support, found)
        relaxation = replace(correction.relaxation, information=found)
        correction = replace(correction, relaxation=relaxation)
    inflate, ends = analysis.tuner.inflation.inflate, solution.settled and solution.settled.ends
    if ends is not None and observed.support is None:  # solving has updated every cell already
        members = correction.relaxed(
            ends.T, background.anomalies.T, observed.columns
        ).T.contiguous()
        reached = background.reached
        diagnostics = {**diagnostics, "shocked": widened_share(solution.amplitude)}
    else:
        members, widening = inflate(before), None
        members = before.clone() if members is before else members
        if solution.amplitude is not None:
            amplitude = _at_all_cells(solution.amplitude, observed, layout)
            diagnostics = {**diagnostics, "shocked": widened_share(amplitude[None])}
            widening = None if solution.adds_noise else (1 + amplitude.square()).sqrt()
        reached = correction.write(before, layout, members, mapper_of(analysis), widening)
        if solution.adds_noise:
            assert ends is not None
            hit = amplitude.nonzero()[:, 0]
            scale = amplitude[hit] * correction.factor * moments(before[:, hit])[1]
            members[:, hit] += scale * centred_normal((len(before), len(hit)), before, generator)
            rows = correction.relaxed(ends.T, background.anomalies.T, observed.columns)
            members[:, observed.columns] = rows.T
    if background.uninformed is not None:
        members = background.shielded(inflate(before), members)
    latent = belief.latent
    if latent is not None:
        latent = latent + global_increments(latent, correction.whitened, correction.around).T
    after = replace(belief, members=members, tuning=solution.tuning, latent=latent)
    transform = partial(correction.transform, layout)
    update = background.prediction.update(after, observed, transform, **diagnostics)
    update = replace(update, relaxation=correction.relaxation, reached=reached)
    if analysis.ends_by_rotating:
        return rotated(update, generator, reached.all(), in_place=True)
    return update


def _at_all_cells(amplitude: Tensor, observed: ObservationEnsemble, layout: Layout) -> Tensor:
    """A shock's amplitude, where an unobserved cell takes the tapered mean of those around it."""
    total, count = pool(layout, torch.cat([observed.at_values(amplitude), observed.seen[None]]))
    return (total / count.clamp(min=1)).index_copy(0, observed.columns, amplitude[0])


def _layout(
    background: Background, observed: ObservationEnsemble, support: Tensor | None
) -> Layout:
    """The nodes that serve the cells in ``support``, or all cells."""
    localizer = cast(ColumnLocalizer, background.localizer)
    return localizer.layout(observed.cells, background.radius, len(background.residuals), support)


def mapper_of(analysis: ColumnAnalysis) -> Mapper:
    """What runs the batches of patches: the executor, unless a gradient has to come back."""
    is_local = analysis.execution.executor is None or torch.is_grad_enabled()
    return in_turn if is_local else analysis.execution.map
