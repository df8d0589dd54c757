"""The Kalman and score analyses of a large state, by column.

Each first finds a ``Correction`` from the cells that the sensors read, and then applies it to all.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.core._beliefs import Ensemble, Tuning, Update
from skda.core._ensemble import moments
from skda.core._predictive import Prior
from skda.core.local._correction import Correction, LocalTransform, shifts
from skda.core.local._increments import Mapper, global_increments, in_turn
from skda.core.local._layout import Layout, pool
from skda.core.local._score import Settled, local_score_update
from skda.core.local._solve import Comparison
from skda.core.policies._shocks import widened_share
from skda.methods.ensembles._ensemble import KalmanAnalysis
from skda.methods.ensembles._score import GaussianScoreAnalysis, Response
from skda.methods.ensembles._tuner import Tuner, reached_cells, rotated
from skda.model.sensing._glimpse import Glimpse
from skda.model.sensing._observation import Observation
from skda.space.local._localizer import ColumnLocalizer


class Finding(NamedTuple):
    """A correction, the prior of the observed cells that it came from, and what else it found.

    After a shock, ``amplitude`` is the noise that each value called for, and ``settled`` says how
    the members took it.
    """

    correction: Correction
    prior: Prior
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
        return self.of_glimpse(belief, Glimpse.of(observation, belief.members), generator)

    def of_glimpse(
        self, belief: Ensemble, glimpse: Glimpse, generator: torch.Generator
    ) -> Update[Ensemble]:
        finding = self.find(belief, glimpse, generator)
        return _applied(self, belief, glimpse, finding, self.ends_by_rotating, generator)

    def find(self, belief: Ensemble, glimpse: Glimpse, generator: torch.Generator) -> Finding:
        prior = self.tuner.prepare(belief, glimpse)
        return _finding(self.tuner, prior, glimpse, self.comparison(prior, generator), {})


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
        glimpse = Glimpse.of(observation, belief.members)
        finding = self.find(belief, glimpse, generator)
        layout = _layout(self.tuner, finding.prior, glimpse, None)

        def respond(moves: Tensor, innovations: Tensor) -> Tensor:
            settled, factor = finding.settled, finding.correction.factor
            assert settled is not None
            total = settled.weight * (
                innovations - settled.jacobian.apply(moves[:, glimpse.columns])
            )
            scaled = factor * total.T / (len(belief.members) - 1) ** 0.5
            comparison = settled.comparison._replace(
                innovations=scaled.contiguous(), shrinks=False, draft=True
            )
            return moves + shifts(belief.members, comparison, layout)

        return _applied(self, belief, glimpse, finding, self.ends_by_rotating, generator), respond

    def of_glimpse(
        self, belief: Ensemble, glimpse: Glimpse, generator: torch.Generator
    ) -> Update[Ensemble]:
        """Noise that was added to earlier members would not reach these, so shocks pass."""
        finding = replace(self, shocks=None).find(belief, glimpse, generator)
        return _applied(self, belief, glimpse, finding, self.ends_by_rotating, generator)

    def find(self, belief: Ensemble, glimpse: Glimpse, generator: torch.Generator) -> Finding:
        prior = widened = self.tuner.prepare(belief, glimpse)
        amplitude = None
        # Data from a heavy-tailed or discrete sensor may lie far out without any shock.
        if self.shocks is not None and glimpse.is_gaussian:
            widened, amplitude = self.shocks.widen_ensemble(prior, glimpse, generator)
        around = _layout(self.tuner, prior, glimpse, glimpse.support)
        settled = local_score_update(
            widened,
            glimpse,
            around,
            self.relinearization,
            mapper_of(self),
            draft=glimpse.support is not None,
        )
        finding = _finding(
            self.tuner, prior, glimpse, settled.comparison, {"stalled": settled.stalled}
        )
        return finding._replace(
            settled=settled, amplitude=amplitude, adds_noise=widened.nugget is not None
        )


ColumnAnalysis = ColumnKalmanAnalysis | ColumnScoreAnalysis


def _finding(
    tuner: Tuner,
    prior: Prior,
    glimpse: Glimpse,
    comparison: Comparison,
    diagnostics: dict[str, Any],
) -> Finding:
    relaxation, tuning = tuner.relaxation(prior)
    around = _layout(tuner, prior, glimpse, glimpse.support)
    correction = Correction(comparison, around, tuner.inflation.factor, relaxation)
    found = {**diagnostics, "localization_radius": prior.radius}
    return Finding(correction, prior, tuning, found)


def _applied(
    analysis: ColumnAnalysis,
    belief: Ensemble,
    glimpse: Glimpse,
    finding: Finding,
    rotates: bool,
    generator: torch.Generator,
) -> Update[Ensemble]:
    correction, prior, before = finding.correction, finding.prior, belief.members
    layout, diagnostics = _layout(analysis.tuner, prior, glimpse, None), finding.diagnostics
    ends = finding.settled and finding.settled.ends
    if ends is not None and glimpse.support is None:
        members = correction.relaxed(ends.T, prior.anomalies.T).T.contiguous()
        reached = reached_cells(prior, glimpse)
        diagnostics = {**diagnostics, "shocked": widened_share(finding.amplitude)}
    else:
        members = analysis.tuner.inflation.inflate(before)
        members = before.clone() if members is before else members
        stretch = None
        if finding.amplitude is not None:
            amplitude = _spread_out(finding.amplitude, glimpse, layout)
            diagnostics = {**diagnostics, "shocked": widened_share(amplitude[None])}
            stretch = None if finding.adds_noise else (1 + amplitude.square()).sqrt()
        reached = correction.write(before, layout, members, mapper_of(analysis), stretch)
        if finding.adds_noise:
            assert ends is not None
            hit = amplitude.nonzero()[:, 0]
            scale = amplitude[hit] * correction.factor * moments(before[:, hit])[1]
            members[:, hit] += scale * centred_normal((len(before), len(hit)), before, generator)
            members[:, glimpse.columns] = correction.relaxed(ends.T, prior.anomalies.T).T
    if prior.uninformed is not None:
        members = prior.shielded(analysis.tuner.inflation.inflate(before), members)
    latent = belief.latent
    if latent is not None:
        latent = latent + global_increments(latent, correction.comparison, correction.around).T
    after = replace(belief, members=members, tuning=finding.tuning, latent=latent)
    transform = LocalTransform(correction.comparison, layout, correction.around)
    update = prior.prediction.update(after, glimpse, transform, **diagnostics)
    update = replace(update, relaxation=correction.relaxation)
    return rotated(update, generator, reached.all(), in_place=True) if rotates else update


def _spread_out(amplitude: Tensor, glimpse: Glimpse, layout: Layout) -> Tensor:
    """An unobserved cell is likely to be as far off as the observed ones around it."""
    total, count = pool(layout, torch.cat([glimpse.at_values(amplitude), glimpse.seen[None]]))
    return (total / count.clamp(min=1)).index_copy(0, glimpse.columns, amplitude[0])


def _layout(tuner: Tuner, prior: Prior, glimpse: Glimpse, support: Tensor | None) -> Layout:
    network = cast(ColumnLocalizer, tuner.localizer).network(glimpse.cells)
    return network.layout(prior.radius, len(prior.residuals), support)


def mapper_of(analysis: ColumnAnalysis) -> Mapper:
    # No gradient comes back from a worker.
    is_local = analysis.execution.executor is None or torch.is_grad_enabled()
    return in_turn if is_local else analysis.execution.map
