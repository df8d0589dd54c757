"""The bootstrap and auxiliary particle filters."""

import math
from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState
from skda.core._resampling import resample
from skda.estimator._arguments import DefaultSize
from skda.estimator._run import Belief
from skda.filters._particle_base import ParticleFilter, context_of, offspring, watch_diversity
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row

_N_PILOTS = 64
# This share of the first stage ignores the look-ahead, which bounds the second stage's weights.
_DEFENSIVE_SHARE = 0.2


class BootstrapParticleFilter(ParticleFilter):
    """Particles follow the dynamics and are weighed by the data. Exact as their number grows.

    It takes any sensor, but only a handful of informative values at a time. Constant unknown
    parameters are never moved, so their distinct values dwindle over a long record.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=1000
        If it is not given, a larger ``initial`` ensemble is used whole.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default="systematic"
    resample_threshold : float, default=0.5
        Resample when the effective sample size falls below this share of the particles.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Runs the members of :class:`black_box` dynamics, and the tiles of a large local analysis.
    compile : bool, default=False
        Fuse the dynamics with ``torch.compile``. It takes some seconds, and pays on large states.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    random_state : int, RandomState or Generator, optional
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, default="float64"
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import skda, torch
    >>> counts = skda.Sensor(log_prob=lambda y, x, p: y * x - x.exp() - torch.lgamma(y + 1))
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x, noise_std=0.1), counts, skda.Gaussian([2.0], std=1.0)
    ... )
    >>> est = skda.BootstrapParticleFilter(model, random_state=0).fit([[18], [22], [20]])
    >>> round(est.state_.item())
    3
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = DefaultSize(1000),
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.resampling = resampling
        self.resample_threshold = resample_threshold
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose


class AuxiliaryParticleFilter(BootstrapParticleFilter):
    """The filter of Pitt and Shephard (1999): it looks at the next data before it resamples.

    The look-ahead is the likelihood of a forecast with no noise, widened by the model noise for
    Gaussian sensors. It doubles the cost of a step. The parameters are those of
    :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import skda
    >>> model = skda.systems.lorenz63(noise_std=1.0)
    >>> data = model.simulate([0.1, 0.2, 0.3], random_state=0)
    >>> est = skda.AuxiliaryParticleFilter(model, random_state=0).fit(data)
    >>> float(skda.metrics.rmse(est.state_, data["truth"][-1])) < 2
    True
    """

    def _select(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        if not step.observation.size:
            return super()._select(model, belief, step, generator)
        promise = _look_ahead(model, belief, step, generator)
        gain = (promise - (belief["log_weights"] + promise).logsumexp(0)).nan_to_num(
            0, 0, -math.inf
        )
        gain = (gain + math.log1p(-_DEFENSIVE_SHARE)).logaddexp(
            gain.new_tensor(_DEFENSIVE_SHARE).log()
        )
        first_stage = belief["log_weights"] + gain
        weights = first_stage.softmax(0)
        if not self._is_uneven(weights):
            return belief
        chosen = offspring(belief, resample(weights, generator, self.resampling))
        # Left unnormalized, so that the update's total weight is the predictive density.
        chosen["log_weights"] += first_stage.logsumexp(0) - gain[chosen["ancestors"]]
        return watch_diversity(model, chosen, step)


def _look_ahead(model: BoundModel, belief: Belief, step: Row, generator: torch.Generator) -> Tensor:
    advance, context = model.dynamics.advance, context_of(model, belief, step)
    observation = step.observation.with_members(dict(context.per_member))
    expected = advance(belief["states"], context, step.gap, None)
    lost = ~expected.isfinite().all(1)
    expected = expected.where(~lost[:, None], belief["states"])
    if not observation.is_gaussian:
        promise = observation.log_prob(expected)
    else:
        residuals = observation.own_residuals(expected)
        some = slice(None, None, max(len(expected) // _N_PILOTS, 1))
        pilots = observation.with_members(model.unknowns.named(belief["values"][some]))
        noisy = advance(belief["states"][some], pilots.context, step.gap, generator)
        added = (pilots.own_residuals(noisy) - residuals[some]).square().nanmean(0)
        promise = -(residuals.square() / (1 + added)).sum(1) / 2
    return promise.nan_to_num(-math.inf, 0, -math.inf).masked_fill(lost, -math.inf)
