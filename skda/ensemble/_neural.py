"""The score filter with a network (Bao, Zhang and Zhang 2023, arXiv:2306.09282).

At each time a denoiser ``D(z, sigma) = E[x | z]`` is trained on the standardized forecast, as the
Gaussian one plus a network's correction. The new members are drawn from it, guided by the data.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from skda._checks import check_choice, check_integer, check_positive
from skda._random import RandomState, centred_normal, draw_seed, normal, uniform
from skda.base._attributes import ensemble_members
from skda.base._filter import Filter
from skda.base._requirements import (
    check_damping,
    require_differentiable_sensors,
    require_known_parameters,
    require_one_series,
    require_stable_draws,
)
from skda.diffusion._denoisers import GaussianDenoiser, NetworkDenoiser
from skda.diffusion._guidance import Function, LevelDenoiser, relinearized
from skda.diffusion._networks import GatedMLP, seeded, seeded_layers
from skda.diffusion._samplers import (
    SCHEDULES,
    Schedule,
    damped_guidance,
    denoiser_score,
    euler_maruyama,
    log_levels,
    probability_flow,
)
from skda.diffusion._training import Batch, Training, check_trainer_kwargs
from skda.ensemble._method import EnsembleMethod
from skda.ensemble._score_analysis import ShockRecoveringAnalysis
from skda.ensemble._score_updates import stalling_misfit
from skda.ensemble._shocks import ShockRecovery
from skda.ensemble._state import ENSEMBLE, Background, Ensemble
from skda.ensemble._tuning import Tuner, check_ensemble
from skda.io._schema import OBSERVATION, Schema
from skda.linalg._derivatives import value_and_pullback
from skda.linalg._devices import eigh
from skda.linalg._likelihood import Update, stalled_share
from skda.linalg._members import centre, moments, spread_ratio, tile, variance
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.model.sensing._observation import Observation
from skda.space._domain import Domain, nearest

_MAX_STATE_SIZE = 1000
_GUIDANCE_STEPS = {"covariance": 24, "damped": 500}
# Of the noise, in the forecast's standard deviations.
_HIGHEST_LEVEL, _LOWEST_LEVEL = 30.0, 0.01
# Conjugate-gradient steps at each level, and linearizations before the draws start to move.
_SOLVER_STEPS, _WARM_UPS = 12, 3
# The first training is so many times as long as the others.
_FIRST_TRAINING = 4
# A training batch has so many noise levels, and so many members at each.
_LEVELS_PER_BATCH, _SAMPLES_PER_LEVEL = 8, 32
_DAMPED_SCHEDULE = Schedule(final_alpha=0.05, first_variance=_LOWEST_LEVEL**2)


@dataclass(frozen=True)
class TrainedScore:
    """The denoiser of one forecast: its moments, and the network's ``weights`` and ``buffers``.

    ``observation`` is the data at that time, until the next forecast. ``widening`` is the factor by
    which inflation then scaled each cell's anomalies, for fresh draws to get the same.
    """

    mean: Tensor
    std: Tensor
    correlation: Tensor
    weights: Tensor | None = None
    buffers: dict[str, Tensor] = field(default_factory=dict)
    widening: Tensor | None = None
    observation: dict[str, Any] | None = None


@dataclass(frozen=True)
class NeuralBelief(Ensemble):
    """An ensemble, with the ``score`` that it was last drawn from."""

    score: TrainedScore | None = None


@dataclass(frozen=True)
class NeuralAnalysis(ShockRecoveringAnalysis):
    """Trains the denoiser on the forecast, and draws new members. So it has no transform."""

    domain: Domain
    guidance: str
    # The paper diffuses the state as it is, and not standardized.
    in_own_units: bool
    damping: Callable[[float], float] | None
    n_steps: int
    n_train_steps: int
    learning_rate: float
    network: nn.Module | None
    trainer_kwargs: Mapping[str, Any] | None

    is_pure = False

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        observation.require_gradients(belief.members, "NeuralScoreFilter")
        seen, background, widened, shocked = self.prepare(belief, observation, generator)
        before = widened.belief.members
        score = self._trained_score(widened, cast(NeuralBelief, belief).score, generator)
        members = self.domain.gather(self.posterior(score, seen, len(before), generator))
        first_misfit = stalling_misfit(*seen.linearize(before), before)
        stalled = stalled_share(first_misfit, seen.residuals(members).square().mean(0), seen)
        drawn = replace(background.belief, members=members)
        update = background.prediction.update(drawn, seen, shocked=shocked, stalled=stalled)
        update = self.tuner.conclude(background, update)
        widening = spread_ratio(centre(update.belief.members)[1], centre(members)[1])[0]
        score = replace(score, widening=widening, observation=observation.detached())
        return replace(update, belief=replace(cast(NeuralBelief, update.belief), score=score))

    def _trained_score(
        self, background: Background, last: TrainedScore | None, generator: torch.Generator
    ) -> TrainedScore:
        """Train on the standardized members, starting from the ``last`` weights."""
        from skda.diffusion._lightning import train  # Lightning takes seconds to import

        mean, std = moments(background.belief.members)
        unit = (1 / std).nan_to_num(0, 0).diag()
        score = TrainedScore(mean, std, background.covariance()(unit) @ unit)
        if last is not None:
            score = replace(score, weights=last.weights, buffers=last.buffers)
        denoiser = self._denoiser(score, generator)
        standard = ((background.belief.members - mean) @ unit).cpu()[:, None]
        scale = _nonzero(std).cpu() if self.in_own_units else None
        training = Training(
            partial(_batches, standard, scale),
            self.n_train_steps * (_FIRST_TRAINING if last is None else 1),
            self.learning_rate,
            draw_seed(generator),
            None,
            self.trainer_kwargs,
            is_users_network=self.network is not None,
        )
        train(denoiser, training)
        weights = parameters_to_vector(denoiser.network.parameters())
        return replace(score, weights=weights, buffers=dict(denoiser.network.named_buffers()))

    def _denoiser(self, score: TrainedScore, generator: torch.Generator) -> NetworkDenoiser:
        """A new copy of the denoiser that a score describes."""
        like = score.mean
        if self.network is None:
            network = seeded(lambda: GatedMLP(len(like), 64, 2), like, generator)
        else:
            network = copy.deepcopy(self.network).to(like)
        if score.weights is not None:
            _restore(network, score)
        baseline = GaussianDenoiser(torch.zeros_like(like)[None], score.correlation)
        return NetworkDenoiser(baseline, network)

    def posterior(
        self, score: TrainedScore, observation: Observation, n: int, generator: torch.Generator
    ) -> Tensor:
        """Draw n states given the observation, ``(n, size)``."""
        network = self._denoiser(score, generator).eval().requires_grad_(False)
        with seeded_layers(self.network, generator):
            return self._guided_draws(network, score, observation, n, generator)

    def _guided_draws(
        self,
        network: NetworkDenoiser,
        score: TrainedScore,
        observation: Observation,
        n: int,
        generator: torch.Generator,
    ) -> Tensor:
        """Draw by the damped reverse SDE, or by the probability flow with covariance guidance.

        That gives each ``D(z, sigma)`` a Kalman update, with the Gaussian part's covariance of x
        given z, ``sigma^2 C / (C + sigma^2 I)`` for the forecast's correlation C.
        """
        mean, std = score.mean, score.std

        def prior(z: Tensor, sigma: float | Tensor) -> Tensor:
            return network(z[None, :, None], (sigma * torch.ones_like(mean))[None, None])[0, :, 0]

        def residuals(z: Tensor) -> Tensor:
            return observation.own_residuals(mean + std * z)

        white = centred_normal((n, len(mean)), mean, generator)
        if self.in_own_units:
            scale = _nonzero(std)
            draws = self._damped_draws(
                lambda x, sigma: mean + std * prior((x - mean) / scale, sigma / scale),
                observation.own_residuals,
                white,
                SCHEDULES["straight"],
                generator,
            )
            require_stable_draws(draws, observation.when, "guidance='covariance'")
            return draws
        if self.guidance == "damped":
            return mean + std * self._damped_draws(
                prior, residuals, white, _DAMPED_SCHEDULE, generator
            )
        values, vectors = eigh(score.correlation)
        values = values.clamp(min=0)

        def covariance(sigma: float) -> Callable[[Tensor], Tensor]:
            matrix = (vectors * (values * sigma**2 / (values + sigma**2))) @ vectors.T
            return lambda rows: rows @ matrix

        first_guess = normal(white.shape, white, generator) @ (vectors * values.sqrt()) @ vectors.T
        # The last level must lie well below the posterior's width, which is about 1 / this.
        signal_to_noise = float(variance(centre(residuals(first_guess))[1]).max().sqrt())
        lowest = min(_LOWEST_LEVEL, 0.1 / max(signal_to_noise, 1))
        levels = log_levels(_HIGHEST_LEVEL, lowest, self.n_steps)
        guided = relinearized(prior, covariance, residuals, first_guess, _SOLVER_STEPS)
        for _ in range(_WARM_UPS):
            start = guided(levels[0] * white, levels[0])
        return mean + std * probability_flow(guided, start + levels[0] * white, levels)

    def _damped_draws(
        self,
        prior: LevelDenoiser,
        residuals: Function,
        white: Tensor,
        schedule: Schedule,
        generator: torch.Generator,
    ) -> Tensor:
        """Solve the reverse SDE with the score ``S(z, t) + damping(t) grad log p(y | z)``."""
        score = damped_guidance(
            denoiser_score(prior, schedule),
            lambda z: value_and_pullback(lambda x: -residuals(x).square().sum(1) / 2, z)[1],
            self.damping or (lambda t: 1 - t),
            schedule.clip,
        )
        return euler_maruyama(score, white, schedule, self.n_steps, generator)


@dataclass(frozen=True)
class NeuralMethod(EnsembleMethod):
    """An ensemble filter that keeps its trained score, and so can make fresh draws."""

    analysis: NeuralAnalysis

    usual_size = 1000

    def start(self, generator: torch.Generator) -> Ensemble:
        return NeuralBelief(**vars(super().start(generator)))

    def predict(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        belief = cast(NeuralBelief, super().predict(belief, row, generator))
        return replace(belief, score=belief.score and replace(belief.score, observation=None))

    def draw(self, belief: Ensemble, n: int, generator: torch.Generator) -> Tensor:
        members, score = belief.members, cast(NeuralBelief, belief).score
        if score is None or score.observation is None or score.widening is None:
            # No score was trained at this time, so the forecast must serve.
            return members[
                torch.randint(len(members), (n,), generator=generator, device=members.device)
            ]
        observation = Observation.attached(score.observation, self.model.sensors)
        observation = observation.as_gaussian(score.mean, score.std)
        draws = self.analysis.posterior(score, observation, max(n, 64), generator)
        mean = members.mean(0)
        return mean.lerp(nearest(draws[:n], mean, self.model.domain.period), score.widening)

    def _resize(self, members: Tensor, n: int, generator: torch.Generator) -> Tensor:
        # Copies keep the modes apart, and the next update draws anew.
        return tile(members, n, generator)


@dataclass(eq=False, repr=False)
class NeuralScoreFilter(Filter):
    """The score filter of Bao, Zhang and Zhang: a network learns the score of each forecast.

    At each time it forecasts its draws, retrains from the last weights, and draws again with the
    likelihood added. It can hold several modes, and ``sample`` gives any number of fresh draws. The
    sensors must be differentiable, and the state may have up to 1,000 variables.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 1000, or all the members of an ``initial`` that is an ensemble.
    method : {"adaptive", "published"}, default="adaptive"
        The form of the algorithm. ``"published"`` is the paper's filter: by default it has damped
        guidance, and no localization, inflation or shock recovery.
    guidance : {"auto", "covariance", "damped"}, default="auto"
        ``"covariance"``, the default unless published, gives each draw a Kalman update at every
        noise level. ``"damped"`` adds the likelihood's gradient times ``damping``, which is no
        Bayesian update. Unless published, it standardizes the state and clips the score.
    damping : callable, optional
        The weight of that gradient at diffusion time t. By default ``1 - t``.
    n_steps : int, optional
        Noise levels: by default 24 for ``"covariance"``, and 500 for ``"damped"``.
    n_train_steps : int, default=50
        Gradient steps at each time, and four times as many at the first.
    learning_rate : float, default=0.003
    network : torch.nn.Module, optional
        As for :class:`TrajectoryPrior`, with a window of one.
    trainer_kwargs : dict, optional
        Arguments of ``pytorch_lightning.Trainer``, for the training at each time.
    localization_radius, inflation, shock_recovery : default="auto"
        As for :class:`EnsembleScoreFilter`. If published, ``"auto"`` turns each off.
    outlier_threshold, executor, compile, max_history, max_delay, random_state, device, verbose
        As for :class:`EnsembleScoreFilter`.
    dtype : {"float32", "float64"}, default="float32"

    Examples
    --------
    >>> import skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x),
    ...     skda.Sensor(lambda x, p: x**2, noise_std=0.1),
    ...     skda.Gaussian([0.0], std=1.0),
    ... )
    >>> draws = skda.NeuralScoreFilter(model, random_state=0).fit([1.0]).sample(2000)
    >>> round(float((draws > 0).mean()), 1), round(float(abs(draws).mean()), 1)
    (0.5, 1.0)
    """

    model: StateSpaceModel
    _: KW_ONLY
    n_members: int | None = None
    method: str = "adaptive"
    guidance: str = "auto"
    damping: Callable[[float], float] | None = None
    n_steps: int | None = None
    n_train_steps: int = 50
    learning_rate: float = 0.003
    network: nn.Module | None = None
    trainer_kwargs: Mapping[str, Any] | None = None
    localization_radius: float | str | None = "auto"
    inflation: float | str = "auto"
    shock_recovery: bool | str = "auto"
    outlier_threshold: float | None = None
    executor: Any = None
    compile: bool = False
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float32"
    verbose: bool = False

    ensemble_ = property(ensemble_members)

    coarsen = False
    _belief_schema = ENSEMBLE.extended(
        NeuralBelief,
        "",
        score=Schema(
            TrainedScore, "mean std correlation weights buffers widening", observation=OBSERVATION
        ),
    )

    def _check(self, model: BoundModel) -> None:
        require_one_series(model, self)
        check_ensemble(self)
        check_choice("method", self.method, ["adaptive", "published"])
        if isinstance(self.guidance, str) and self.guidance == "published":
            raise ValueError(
                "guidance='published' is unknown. For the paper's filter, use method='published'."
            )
        check_choice("guidance", self.guidance, ["auto", *_GUIDANCE_STEPS])
        check_choice("shock_recovery", self.shock_recovery, ["auto", True, False])
        check_integer("n_steps", self.n_steps, 2, [None])
        check_damping(self.damping)
        check_integer("n_train_steps", self.n_train_steps, 1)
        check_positive("learning_rate", self.learning_rate)
        check_trainer_kwargs(self.trainer_kwargs)
        require_known_parameters(model, self)
        require_differentiable_sensors(model, "NeuralScoreFilter")
        if model.grid.size > _MAX_STATE_SIZE:
            raise ValueError(
                f"NeuralScoreFilter holds a dense covariance, and {model.grid.size} variables are "
                f"past its limit of {_MAX_STATE_SIZE}. Use EnsembleScoreFilter."
            )

    def build(self, model: BoundModel) -> NeuralMethod:
        is_published, guidance = self.method == "published", self.guidance
        if guidance == "auto":
            guidance = "damped" if is_published else "covariance"
        tuner = Tuner.of(model, self, by_column=False)
        if is_published and self.localization_radius == "auto":
            tuner = replace(tuner, radius=Tuner.idle(model).radius)
        if is_published and self.inflation == "auto":
            tuner = replace(tuner, inflation=Tuner.idle(model).inflation)
        recovers = not is_published if self.shock_recovery == "auto" else self.shock_recovery
        analysis = NeuralAnalysis(
            tuner,
            ShockRecovery() if recovers else None,
            model.domain,
            guidance,
            is_published and guidance == "damped",
            self.damping,
            self.n_steps or _GUIDANCE_STEPS[guidance],
            self.n_train_steps,
            self.learning_rate,
            self.network,
            self.trainer_kwargs,
        )
        return NeuralMethod(model, self.n_members, analysis)


def _nonzero(std: Tensor) -> Tensor:
    return std.where(std > 0, 1.0)


def _batches(
    examples: Tensor, scale: Tensor | None, n: int, generator: torch.Generator
) -> Iterator[Batch]:
    """Make n training batches of examples and noise levels, which are log-normal.

    With the state's ``scale`` they are the paper's: ``t / (1 - t)`` in its units, for uniform t.
    """
    for _ in range(n):
        chosen = torch.randint(
            len(examples), (_LEVELS_PER_BATCH, _SAMPLES_PER_LEVEL), generator=generator
        )
        if scale is None:
            level = (1.2 * normal((_LEVELS_PER_BATCH, 1, 1), examples, generator) - 0.7).exp()
        else:
            t = uniform((_LEVELS_PER_BATCH, 1, 1), examples, generator)
            level = t / (1 - t) / scale
        yield examples[chosen], level.expand(-1, *examples.shape[1:])


def _restore(network: nn.Module, score: TrainedScore) -> None:
    """Put back what the last training left: the weights, and buffers such as running means."""
    assert score.weights is not None
    if len(score.weights) != sum(weight.numel() for weight in network.parameters()):
        raise ValueError("A run cannot go on with a network of another size. Call fit.")
    vector_to_parameters(score.weights.clone(), network.parameters())
    for name, buffer in network.named_buffers():
        buffer.copy_(score.buffers.get(name, buffer))
