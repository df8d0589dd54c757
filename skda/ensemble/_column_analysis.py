"""The Kalman and score analyses of a large state, by column.

Each first finds a ``Correction`` from the cells that the sensors read, and then applies it to all.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.ensemble._columns import (
    Correction,
    LocalTransform,
    Mapper,
    global_increments,
    in_turn,
    shifts,
)
from skda.ensemble._kalman_update import KalmanAnalysis
from skda.ensemble._local_analysis import WhitenedInnovations
from skda.ensemble._score_analysis import GaussianScoreAnalysis, Response
from skda.ensemble._score_updates import Settled, local_score_update
from skda.ensemble._shocks import widened_share
from skda.ensemble._state import Background, Ensemble, Tuning
from skda.ensemble._tuning import Tuner, reached_cells, rotated
from skda.linalg._likelihood import Update
from skda.linalg._members import moments
from skda.linalg._tapers import Layout, pool
from skda.model.sensing._observation import Observation, ObservationEnsemble
from skda.space._localizers import ColumnLocalizer


class Finding(NamedTuple):
    """A correction, the prior of the observed cells that it came from, and what else it found.

    After a shock, ``amplitude`` is the noise that each value called for, and ``settled`` says how
    the members took it.
    """

    correction: Correction
    prior: Background
    tuning: Tuning
    diagnostics: dict[str, Any]
    settled: Settled | None = None
    amplitude: Tensor | None = None
    adds_noise: bool = False


@dataclass(frozen=True)
class ColumnKalmanAnalysis(KalmanAnalysis):
    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        return self.of_observation_ensemble(
            belief, ObservationEnsemble.of(observation, belief.members), generator
        )

    def of_observation_ensemble(
        self, belief: Ensemble, obs_ensemble: ObservationEnsemble, generator: torch.Generator
    ) -> Update[Ensemble]:
        finding = self.find(belief, obs_ensemble, generator)
        return _applied(self, belief, obs_ensemble, finding, self.ends_by_rotating, generator)

    def find(
        self, belief: Ensemble, obs_ensemble: ObservationEnsemble, generator: torch.Generator
    ) -> Finding:
        prior = self.tuner.prepare(belief, obs_ensemble)
        return _finding(self.tuner, prior, obs_ensemble, self.comparison(prior, generator), {})


@dataclass(frozen=True)
class ColumnScoreAnalysis(GaussianScoreAnalysis):
    def with_covariance(
        self,
        belief: Ensemble,
        observation: Observation,
        generator: torch.Generator,
        variances_only: bool = False,
    ) -> tuple[Update[Ensemble], Response]:
        if variances_only:
            return super().with_covariance(belief, observation, generator, variances_only)
        obs_ensemble = ObservationEnsemble.of(observation, belief.members)
        finding = self.find(belief, obs_ensemble, generator)
        layout = _layout(self.tuner, finding.prior, obs_ensemble, None)

        def respond(moves: Tensor, innovations: Tensor) -> Tensor:
            settled, factor = finding.settled, finding.correction.factor
            assert settled is not None
            total = settled.weight * (
                innovations - settled.jacobian.apply(moves[:, obs_ensemble.columns])
            )
            scaled = factor * total.T / (len(belief.members) - 1) ** 0.5
            comparison = settled.comparison._replace(
                innovations=scaled.contiguous(), shrinks=False, draft=True
            )
            return moves + shifts(belief.members, comparison, layout)

        return _applied(
            self, belief, obs_ensemble, finding, self.ends_by_rotating, generator
        ), respond

    def of_observation_ensemble(
        self, belief: Ensemble, obs_ensemble: ObservationEnsemble, generator: torch.Generator
    ) -> Update[Ensemble]:
        """Noise that was added to earlier members would not reach these, so shocks pass."""
        finding = replace(self, shocks=None).find(belief, obs_ensemble, generator)
        return _applied(self, belief, obs_ensemble, finding, self.ends_by_rotating, generator)

    def find(
        self, belief: Ensemble, obs_ensemble: ObservationEnsemble, generator: torch.Generator
    ) -> Finding:
        prior = widened = self.tuner.prepare(belief, obs_ensemble)
        amplitude = None
        # Data from a heavy-tailed or discrete sensor may lie far out without any shock.
        if self.shocks is not None and obs_ensemble.is_gaussian:
            widened, amplitude = self.shocks.widen_ensemble(prior, obs_ensemble, generator)
        around = _layout(self.tuner, prior, obs_ensemble, obs_ensemble.support)
        settled = local_score_update(
            widened,
            obs_ensemble,
            around,
            self.relinearization,
            mapper_of(self),
            draft=obs_ensemble.support is not None,
        )
        finding = _finding(
            self.tuner, prior, obs_ensemble, settled.comparison, {"stalled": settled.stalled}
        )
        return finding._replace(
            settled=settled, amplitude=amplitude, adds_noise=widened.nugget is not None
        )


ColumnAnalysis = ColumnKalmanAnalysis | ColumnScoreAnalysis


def _finding(
    tuner: Tuner,
    prior: Background,
    obs_ensemble: ObservationEnsemble,
    comparison: WhitenedInnovations,
    diagnostics: dict[str, Any],
) -> Finding:
    relaxation, tuning = tuner.relaxation(prior)
    around = _layout(tuner, prior, obs_ensemble, obs_ensemble.support)
    correction = Correction(comparison, around, tuner.inflation.factor, relaxation)
    found = {**diagnostics, "localization_radius": prior.radius}
    return Finding(correction, prior, tuning, found)


def _applied(
    analysis: ColumnAnalysis,
    belief: Ensemble,
    obs_ensemble: ObservationEnsemble,
    finding: Finding,
    rotates: bool,
    generator: torch.Generator,
) -> Update[Ensemble]:
    correction, prior, before = finding.correction, finding.prior, belief.members
    layout, diagnostics = _layout(analysis.tuner, prior, obs_ensemble, None), finding.diagnostics
    ends = finding.settled and finding.settled.ends
    if ends is not None and obs_ensemble.support is None:
        members = correction.relaxed(ends.T, prior.anomalies.T).T.contiguous()
        reached = reached_cells(prior, obs_ensemble)
        diagnostics = {**diagnostics, "shocked": widened_share(finding.amplitude)}
    else:
        members = analysis.tuner.inflation.inflate(before)
        members = before.clone() if members is before else members
        stretch = None
        if finding.amplitude is not None:
            amplitude = _spread_out(finding.amplitude, obs_ensemble, layout)
            diagnostics = {**diagnostics, "shocked": widened_share(amplitude[None])}
            stretch = None if finding.adds_noise else (1 + amplitude.square()).sqrt()
        reached = correction.write(before, layout, members, mapper_of(analysis), stretch)
        if finding.adds_noise:
            assert ends is not None
            hit = amplitude.nonzero()[:, 0]
            scale = amplitude[hit] * correction.factor * moments(before[:, hit])[1]
            members[:, hit] += scale * centred_normal((len(before), len(hit)), before, generator)
            members[:, obs_ensemble.columns] = correction.relaxed(ends.T, prior.anomalies.T).T
    if prior.uninformed is not None:
        members = prior.shielded(analysis.tuner.inflation.inflate(before), members)
    latent = belief.latent
    if latent is not None:
        latent = latent + global_increments(latent, correction.comparison, correction.around).T
    after = replace(belief, members=members, tuning=finding.tuning, latent=latent)
    transform = LocalTransform(correction.comparison, layout, correction.around)
    update = prior.prediction.update(after, obs_ensemble, transform, **diagnostics)
    update = replace(update, relaxation=correction.relaxation)
    return rotated(update, generator, reached.all(), in_place=True) if rotates else update


def _spread_out(amplitude: Tensor, obs_ensemble: ObservationEnsemble, layout: Layout) -> Tensor:
    """An unobserved cell is likely to be as far off as the observed ones around it."""
    total, count = pool(
        layout, torch.cat([obs_ensemble.at_values(amplitude), obs_ensemble.seen[None]])
    )
    return (total / count.clamp(min=1)).index_copy(0, obs_ensemble.columns, amplitude[0])


def _layout(
    tuner: Tuner, prior: Background, obs_ensemble: ObservationEnsemble, support: Tensor | None
) -> Layout:
    network = cast(ColumnLocalizer, tuner.localizer).network(obs_ensemble.cells)
    return network.layout(prior.radius, len(prior.residuals), support)


def mapper_of(analysis: ColumnAnalysis) -> Mapper:
    # No gradient comes back from a worker.
    is_local = analysis.execution.executor is None or torch.is_grad_enabled()
    return in_turn if is_local else analysis.execution.map
