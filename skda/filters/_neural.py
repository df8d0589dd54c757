"""The score filter with a trained network."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from skda._checks import check_choice, check_integer, check_positive
from skda._random import RandomState
from skda.core.policies._shocks import ShockRecovery
from skda.estimator._attributes import ensemble_members
from skda.estimator._filter import Filter
from skda.io._schema import OBSERVATION, Schema
from skda.methods._arguments import check_damping, check_ensemble
from skda.methods._neural import GUIDANCE_STEPS, Drawn, LearntScore, NeuralAnalysis, NeuralMethod
from skda.methods._requirements import (
    require_differentiable_sensors,
    require_known_parameters,
    require_one_series,
)
from skda.methods.ensembles._tuner import Tuner
from skda.methods.ensembles._window import ENSEMBLE
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.training._settings import check_trainer_kwargs

MAX_STATE_SIZE = 1000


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
    guidance : {"covariance", "damped", "published"}, default="covariance"
        ``"covariance"`` gives each draw a Kalman update at every noise level. ``"published"`` is
        the paper's filter: it adds the likelihood's gradient times ``damping``, which is no
        Bayesian update, and has no localization, inflation or shock recovery. ``"damped"`` keeps
        those three, standardizes the state and clips the score.
    damping : callable, optional
        The weight of that gradient at diffusion time t. By default ``1 - t``.
    n_steps : int, optional
        Noise levels: by default 24 for ``"covariance"``, and otherwise 500.
    n_train_steps : int, default=50
        Gradient steps at each time, and four times as many at the first.
    learning_rate : float, default=0.003
    network : torch.nn.Module, optional
        As for :class:`TrajectoryPrior`, with a window of one.
    trainer_kwargs : dict, optional
        Arguments of ``pytorch_lightning.Trainer``, for the training at each time.
    localization_radius, inflation, shock_recovery, max_history, max_delay, random_state, device
        As for :class:`EnsembleScoreFilter`.
    verbose : bool, default=False
        Show a progress bar.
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

    ensemble_ = property(ensemble_members)

    coarsen = False
    _belief_schema = ENSEMBLE.extended(
        Drawn,
        "",
        score=Schema(
            LearntScore, "mean std correlation weights buffers widening", observation=OBSERVATION
        ),
    )

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int | None = None,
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
        max_delay: int | str = "auto",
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
        self.max_delay = max_delay
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        require_one_series(model, self)
        check_ensemble(self)
        check_choice("guidance", self.guidance, list(GUIDANCE_STEPS))
        check_choice("shock_recovery", self.shock_recovery, [True, False])
        check_integer("n_steps", self.n_steps, 2, [None])
        check_damping(self.damping)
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

    def build(self, model: BoundModel) -> NeuralMethod:
        is_published = self.guidance == "published"
        analysis = NeuralAnalysis(
            Tuner.idle(model) if is_published else Tuner.of(model, self, by_column=False),
            ShockRecovery() if self.shock_recovery and not is_published else None,
            model.domain,
            self.guidance,
            self.damping,
            self.n_steps or GUIDANCE_STEPS[self.guidance],
            self.n_train_steps,
            self.learning_rate,
            self.network,
            self.trainer_kwargs,
        )
        return NeuralMethod(model, self.n_members, analysis)
