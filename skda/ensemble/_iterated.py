"""The ensemble Kalman analysis of a sensor that bends, on which one linear step would overshoot.

The square-root update is then repeated, with the sensor linearized around its last result. That is
what the covariance score does, so its equations serve. They also take heavy tails, and values that
read the whole state.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from skda.ensemble._analysis import KalmanAnalysis, by_series
from skda.ensemble._column_analysis import ColumnKalmanAnalysis, ColumnScoreAnalysis, ColumnSolution
from skda.ensemble._score_analysis import GaussianScoreAnalysis
from skda.ensemble._score_updates import Relinearization
from skda.ensemble._state import Ensemble
from skda.linalg._likelihood import Likelihood, Update
from skda.linalg._members import (
    as_population,
    bend,
    centre,
    moments,
    variance,
    with_midpoints,
)
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble
from skda.model.sensing._reading import Reading


@dataclass(frozen=True)
class IteratedAnalysis(KalmanAnalysis):
    """The Kalman analysis of a small state, iterated where a sensor bends."""

    # The iterations take the sensors' own densities, where one step takes their moments.
    exact_log_prob = True
    _once: ClassVar = KalmanAnalysis
    _repeated: ClassVar = GaussianScoreAnalysis

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        typical, members = observation.at_mean_parameters(), belief.members
        once, wanted = self._once(**vars(self)), self._bends(typical, members)
        wanted = wanted | any(_has_own_shape(reading) for reading in observation.declared)
        if self._needs_tapered_covariance(typical, members):
            wanted = torch.ones_like(wanted)
        if not wanted.any() or (
            belief.latent is not None  # a parameter of a sensor is learnt from the members alone
            and not torch.equal(*(own.own_residuals(members) for own in (typical, observation)))
        ):
            return once(belief, observation, generator)
        own = _with_own_likelihoods(typical, members)
        update = self._iterations().with_covariance(belief, own, generator)[0]
        if wanted.all():
            return update
        return by_series(wanted, update, once(belief, observation, generator))

    def _bends(self, observation: Observation, members: Tensor) -> Tensor:
        return _needs_iterations(observation, members)

    def _needs_tapered_covariance(self, observation: Observation, members: Tensor) -> bool:
        """Whether some value reads too many cells for a local analysis to do with few members."""
        tuner, (n, size) = self.tuner, members.shape[-2:]
        is_tapered = self.regulates and not tuner.by_column and n < tuner.spanning_size(size)
        return is_tapered and bool((observation.cells < 0).any())

    def _iterations(self) -> GaussianScoreAnalysis:
        rule, rotates = Relinearization(seeks_rivals=True), self.ends_by_rotating
        return self._repeated(self.tuner, None, "covariance", rule, self.execution, rotates)


@dataclass(frozen=True)
class IteratedColumnAnalysis(IteratedAnalysis, ColumnKalmanAnalysis):
    """The same for the LETKF."""

    _once: ClassVar = ColumnKalmanAnalysis
    _repeated: ClassVar = ColumnScoreAnalysis

    def _bends(self, observation: Observation, members: Tensor) -> Tensor:
        return bends_where_read(observation, members)

    def solve(
        self, belief: Ensemble, observed: ObservationEnsemble, generator: torch.Generator
    ) -> ColumnSolution:
        if belief.latent is None and _needs_iterations(observed, observed.members):
            return cast(ColumnScoreAnalysis, self._iterations()).solve(belief, observed, generator)
        return super().solve(belief, observed, generator)


def bends_where_read(observation: Observation, members: Tensor) -> Tensor:
    """Whether a large state's sensors need iterations, judged on the cells that they read."""
    observed = ObservationEnsemble.of(observation, members)
    return _needs_iterations(observed, observed.members)


@torch.no_grad()
def _needs_iterations(likelihood: Likelihood, members: Tensor) -> Tensor:
    """In which series a line misses some sensor, beside its noise, as far out as the data lies."""
    never = torch.zeros_like(members[..., 0, 0], dtype=torch.bool)
    if likelihood.is_linear:
        return never
    residuals = likelihood.residuals(with_midpoints(members))
    innovation, predicted = centre(residuals[..., : members.shape[-2], :])
    spread = variance(predicted)
    # The error of a line grows with the square of the distance.
    reach = (innovation.square() * spread / (1 + spread).square()).clamp(min=1)
    bends = bend(residuals, members.shape[-2]) * reach.square() > Relinearization.tolerance**2
    if not bends.any():
        return never
    # A sensor with steps has no derivative to follow, though the members show its slope.
    followed = variance(likelihood.linearize(members)[1].apply(centre(members)[1]))
    return bends.any(-1)[..., 0] & ~(bends & (followed == 0)).any(-1)[..., 0]


def _has_own_shape(reading: Reading) -> bool:
    distribution = reading.sensor.distribution
    return distribution is not None and distribution.has_own_shape


def _with_own_likelihoods(observation: Observation, members: Tensor) -> Observation:
    """The observation with deviance residuals in place of its moments, if they can be found."""
    if observation.declared and all(reading.sensor.is_torch for reading in observation.declared):
        own = replace(observation, readings=observation.declared, declared=())
        with suppress(ValueError):  # too many values that are not declared pointwise
            return own.with_mean_noise(as_population(members)).as_gaussian(*moments(members))
    return observation
