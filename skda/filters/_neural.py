"""The score filter with a trained network."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from skda._random import RandomState, centred_normal, draw_seed, normal
from skda.core._angles import nearest
from skda.core._ensemble import centre, covariance_operator, tile, variance
from skda.core._jacobian import value_and_pullback
from skda.core._likelihood import stalled_share
from skda.core.policies._shocks import Widened, widen_ensemble
from skda.diffusion._denoisers import GaussianDenoiser, NetworkDenoiser
from skda.diffusion._guidance import relinearized
from skda.diffusion._samplers import euler_maruyama, probability_flow
from skda.diffusion._schedules import LinearSchedule, log_levels
from skda.diffusion._scores import damped_guidance, denoiser_score
from skda.estimator._arguments import DefaultSize, check_choice, check_integer, check_positive
from skda.estimator._run import Belief, Diagnostics
from skda.filters._ensemble import EnsembleFilter, report
from skda.filters._requirements import require_differentiable_sensors, require_known_parameters
from skda.filters._score import ScoreFilter, watch_for_stall
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.sensing._observation import Observation
from skda.training._networks import GatedMLP, seeded, seeded_layers
from skda.training._settings import Batch, Training, check_trainer_kwargs

MAX_STATE_SIZE = 1000
_DEFAULT_STEPS = {"covariance": 24, "damped": 500}
_HIGHEST_LEVEL, _LOWEST_LEVEL = 30.0, 0.01
_SOLVER_STEPS, _WARM_UPS = 12, 3
_FIRST_TRAINING = 4
_PATTERNS, _SAMPLES_PER_PATTERN = 8, 32
_SCORE_CLIP = 1000.0


class NeuralScoreFilter(EnsembleFilter):
    """The score filter of Bao, Zhang and Zhang: a network learns the score of each forecast.

    At each time it forecasts its draws, retrains from the last weights, and draws again with the
    likelihood added. It can hold several modes, and ``sample`` gives any number of fresh draws. The
    sensors must be differentiable, and the state may have up to 1,000 variables.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, default=1000
        If it is not given and the model's ``initial`` is an ensemble, that is used whole.
    guidance : {"covariance", "damped"}, default="covariance"
        ``"covariance"`` gives each draw a Kalman update at every noise level. ``"damped"`` adds the
        likelihood's gradient times ``damping``, as published; it is no Bayesian update.
    damping : callable, optional
        For ``"damped"``: the weight at diffusion time t. By default ``1 - t``.
    n_steps : int, optional
        Noise levels: by default 24, or 500 if damped.
    n_train_steps : int, default=50
        Gradient steps at each time, and four times as many at the first.
    learning_rate : float, default=0.003
    network : torch.nn.Module, optional
        As for :class:`TrajectoryPrior`, with a window of one.
    trainer_kwargs : dict, optional
        Arguments of ``pytorch_lightning.Trainer``, for the training at each time.
    localization_radius, inflation, shock_recovery, max_history, random_state, device, verbose
        As for :class:`EnsembleScoreFilter`.
    outlier_threshold, executor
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

    _idle_diagnostics = ScoreFilter._idle_diagnostics
    _keeps_observation = True

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int = DefaultSize(1000),
        guidance: str = "covariance",
        damping: Callable[[float], float] | None = None,
        n_steps: int | None = None,
        n_train_steps: int = 50,
        learning_rate: float = 0.003,
        network: nn.Module | None = None,
        trainer_kwargs: Mapping[str, Any] | None = None,
        localization_radius: float | str | None = "auto",
        inflation: float | str = "auto",
        shock_recovery: bool = True,
        outlier_threshold: float | None = None,
        executor: Any = None,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float32",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_members = n_members
        self.guidance = guidance
        self.damping = damping
        self.n_steps = n_steps
        self.n_train_steps = n_train_steps
        self.learning_rate = learning_rate
        self.network = network
        self.trainer_kwargs = trainer_kwargs
        self.localization_radius = localization_radius
        self.inflation = inflation
        self.shock_recovery = shock_recovery
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        self._check_ensemble()
        check_choice("guidance", self.guidance, list(_DEFAULT_STEPS))
        check_choice("shock_recovery", self.shock_recovery, [True, False])
        check_integer("n_steps", self.n_steps, 2, [None])
        check_integer("n_train_steps", self.n_train_steps, 1)
        check_positive("learning_rate", self.learning_rate)
        check_trainer_kwargs(self.trainer_kwargs)
        require_known_parameters(model, self)
        require_differentiable_sensors(model, "NeuralScoreFilter")
        if model.grid.size > MAX_STATE_SIZE:
            raise ValueError(
                f"NeuralScoreFilter holds a dense covariance, and {model.grid.size} variables are "
                f"past its limit of {MAX_STATE_SIZE}. Use EnsembleScoreFilter."
            )

    def _with_members(self, belief: Belief, n: int, generator: torch.Generator) -> Belief:
        """Copies keep the modes apart, and the next update draws anew."""
        return {**belief, "members": tile(belief["members"], n, generator)}

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        step.observation.require_gradients(belief["members"], "NeuralScoreFilter")
        observation = step.observation.as_gaussian(*self._moments(belief))
        forecast = self._prepare(model, belief, observation)
        prior = Widened(forecast.members, forecast.anomalies)
        if self.shock_recovery and step.observation.is_gaussian:
            prior = widen_ensemble(
                prior,
                forecast.residuals,
                forecast.prediction,
                forecast.predict,
                observation,
                forecast.taper,
                generator,
            )
        mean, anomalies = centre(prior.members)
        std = variance(anomalies).sqrt()
        unit = (1 / std).nan_to_num(0, 0).diag()
        correlation = (
            covariance_operator(prior.anomalies, forecast.taper, prior.nugget)(unit) @ unit
        )
        score = {"score_mean": mean, "score_std": std, "score_correlation": correlation}
        denoiser = self._denoiser({**belief, **score}, generator)
        self._train(denoiser, anomalies @ unit, "score_weights" not in belief, generator)
        score["score_weights"] = parameters_to_vector(denoiser.network.parameters())
        score |= {f"score_buffer {name}": value for name, value in denoiser.network.named_buffers()}
        members = self._posterior({**belief, **score}, observation, len(anomalies), generator)
        members = model.domain.gather(members)
        stalled = stalled_share(
            *(observation.residuals(x).square().mean(0) for x in (prior.members, members))
        )
        belief = self._conclude(model, {**belief, **score}, forecast, members)
        # What inflation did to these draws, for fresh ones to get the same.
        widening = self._moments(belief)[1] / variance(centre(members)[1]).sqrt()
        belief["score_widening"] = widening.nan_to_num(1, 1)
        diagnostics = report(forecast.prediction, observation, forecast.radius)
        diagnostics.update(shocked=prior.share, stalled=stalled)
        return watch_for_stall(belief, stalled, observation), diagnostics

    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor:
        members, (model, run) = belief["members"], self._running()
        observation = Observation.attached(run.recent[0], model.sensors)
        if not observation.size:  # no score was learnt at this time, so the forecast must serve
            return members[
                torch.randint(len(members), (n,), generator=generator, device=members.device)
            ]
        observation = observation.as_gaussian(belief["score_mean"], belief["score_std"])
        draws = self._posterior(belief, observation, max(n, 64), generator)[:n]
        mean = members.mean(0)
        return mean.lerp(nearest(draws, mean, model.domain.period), belief["score_widening"])

    def _denoiser(self, belief: Belief, generator: torch.Generator) -> NetworkDenoiser:
        like = belief["score_mean"]
        if self.network is None:
            network = seeded(lambda: GatedMLP(len(like), 64, 2), like, generator)
        else:
            network = copy.deepcopy(self.network).to(like)
        if "score_weights" in belief:
            _restore(network, belief)
        baseline = GaussianDenoiser(torch.zeros_like(like)[None], belief["score_correlation"])
        return NetworkDenoiser(baseline, network)

    def _train(
        self, denoiser: NetworkDenoiser, standard: Tensor, first: bool, generator: torch.Generator
    ) -> None:
        from skda.training._lightning import train

        n_steps = self.n_train_steps * (_FIRST_TRAINING if first else 1)
        train(
            denoiser,
            Training(
                partial(_batches, standard.cpu()[:, None]),
                n_steps,
                self.learning_rate,
                draw_seed(generator),
                None,
                self.trainer_kwargs,
                is_users_network=self.network is not None,
            ),
        )

    def _posterior(
        self, belief: Belief, observation: Observation, n: int, generator: torch.Generator
    ) -> Tensor:
        network = self._denoiser(belief, generator).eval().requires_grad_(False)
        with seeded_layers(self.network, generator):
            return self._guided_draws(network, belief, observation, n, generator)

    def _guided_draws(
        self,
        network: NetworkDenoiser,
        belief: Belief,
        observation: Observation,
        n: int,
        generator: torch.Generator,
    ) -> Tensor:
        mean, std = belief["score_mean"], belief["score_std"]
        n_steps = self.n_steps or _DEFAULT_STEPS[self.guidance]

        def prior(z: Tensor, sigma: float) -> Tensor:
            return network(z[None, :, None], torch.full_like(mean, sigma)[None, None])[0, :, 0]

        def residuals(z: Tensor) -> Tensor:
            return observation.own_residuals(mean + std * z)

        white = centred_normal((n, len(mean)), mean, generator)
        if self.guidance == "damped":
            schedule = LinearSchedule(final_alpha=0.05, first_variance=_LOWEST_LEVEL**2)
            score = damped_guidance(
                denoiser_score(prior, schedule),
                lambda z: value_and_pullback(lambda x: -residuals(x).square().sum(1) / 2, z)[1],
                self.damping or (lambda t: 1 - t),
                _SCORE_CLIP,
            )
            return mean + std * euler_maruyama(score, white, schedule, n_steps, generator)
        values, vectors = torch.linalg.eigh(belief["score_correlation"])
        values = values.clamp(min=0)

        def covariance(sigma: float) -> Callable[[Tensor], Tensor]:
            matrix = (vectors * (values * sigma**2 / (values + sigma**2))) @ vectors.T
            return lambda rows: rows @ matrix

        first_guess = normal(white.shape, white, generator) @ (vectors * values.sqrt()) @ vectors.T
        sharpness = float(variance(centre(residuals(first_guess))[1]).max().sqrt())
        levels = log_levels(_HIGHEST_LEVEL, min(_LOWEST_LEVEL, 0.1 / max(sharpness, 1)), n_steps)
        guided = relinearized(prior, covariance, residuals, first_guess, _SOLVER_STEPS)
        for _ in range(_WARM_UPS):
            start = guided(levels[0] * white, levels[0])
        return mean + std * probability_flow(guided, start + levels[0] * white, levels)


def _batches(examples: Tensor, n: int, generator: torch.Generator) -> Iterator[Batch]:
    for _ in range(n):
        chosen = torch.randint(
            len(examples), (_PATTERNS, _SAMPLES_PER_PATTERN), generator=generator
        )
        level = (1.2 * normal((_PATTERNS, 1, 1), examples, generator) - 0.7).exp()
        yield examples[chosen], level.expand(-1, *examples.shape[1:])


def _restore(network: nn.Module, belief: Belief) -> None:
    """Put back what the last training left: the weights, and buffers such as running means."""
    weights = belief["score_weights"]
    if len(weights) != sum(weight.numel() for weight in network.parameters()):
        raise ValueError("A run cannot go on with a network of another size. Call fit.")
    vector_to_parameters(weights.clone(), network.parameters())
    for name, buffer in network.named_buffers():
        buffer.copy_(belief.get(f"score_buffer {name}", buffer))
