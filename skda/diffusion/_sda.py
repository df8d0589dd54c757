"""Score-based data assimilation (Rozet and Louppe 2023): trajectories from a prior over windows.

With unknown parameters in the state, it is the self-organizing form of Yamaoka et al. (2026).
"""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._checks import check_choice, check_integer, check_positive
from skda._random import RandomState, draw_seed, make_generator, resume_generator
from skda._warnings import FilterWarning
from skda.base._attributes import parameter_means, parameter_stds, sample_params
from skda.base._estimator import Estimator
from skda.base._forecasting import ForecastCollector
from skda.base._protocol import evenly_weighted
from skda.base._requirements import require_differentiable_sensors, require_known_parameters
from skda.base._resuming import Emit
from skda.base._state import FilterState, RunningTotals
from skda.data._estimates import Estimate
from skda.data._record import Record
from skda.data._timeline import Timeline
from skda.data._times import joined
from skda.diffusion._evidence import Evidence
from skda.diffusion._frames import (
    count_frames,
    first_frame_evidence,
    frame_spacing,
    in_model_units,
    prior_entries,
    require_learnable,
)
from skda.diffusion._networks import seeded_layers
from skda.diffusion._posterior import Sampler
from skda.diffusion._prior import TrajectoryPrior
from skda.io._fingerprint import widened
from skda.io._schema import Schema
from skda.linalg._devices import read_dtype
from skda.linalg._likelihood import predict_independently, predict_jointly
from skda.linalg._members import tile
from skda.linalg._weights import MAX_WIDTH, quantiles_of, sample_of_members
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._rows import Row, Rows
from skda.model.sensing._observation import Observation
from skda.model.sensing._prediction import WeightedSamples

_DEFAULT_WINDOW = 9
# How tightly, in standard deviations of the climate, a sample is tied to its own past.
_ANCHOR_STD = 0.01
_MAX_MISFIT = 25.0


@dataclass(frozen=True)
class Paths:
    """Whole trajectories of states and parameters, ``(n, frames, size)``.

    They are ``anchored`` once their first frame is their own past, and no longer the first state.
    """

    frames: Tensor
    anchored: bool = False


@dataclass(eq=False, repr=False)
class ScoreBasedDA(Estimator):
    """The smoother of Rozet and Louppe (2023): it samples whole trajectories given all the data.

    A :class:`TrajectoryPrior` stands in for the dynamics, which need not be differentiable; the
    sensors must be. States lie ``dt`` apart, and data may come at any of them. ``analysis_`` holds
    smoothed states, and ``partial_fit`` samples the last ``lag`` of them again.

    Parameters
    ----------
    model : StateSpaceModel
    window : int, optional
        Of the prior that ``fit`` trains; by default 9. The record's length gives the
        whole-trajectory form. A given prior brings its own.
    prior : TrajectoryPrior, optional
        A trained prior is used as it is. An untrained one gives the settings for training.
    n_members : int, default=32
        The number of trajectories.
    method : {"adaptive", "published"}, default="adaptive"
        ``"adaptive"`` conditions exactly on readings of single variables, and on any other sensor
        by moment matching. ``"published"`` is the paper's guidance and predictor-corrector sampler.
    n_steps : int, optional
        Noise levels: by default 256, or 48 for a field.
    n_corrections : int, default=4
        For ``"published"``: Langevin corrections after each step.
    correction_size : float, optional
        The Langevin step, in units of the noise variance: by default 0.7, or 0.25 if published.
        For a field, it is what the reverse SDE takes.
    lag : int, optional
        How many states ``partial_fit`` revises. By default, three windows.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    max_delay : int or "auto", default="auto"
        How many of the latest rows stay open for late data: 10, or fewer for a very large state.
    random_state : int, RandomState or Generator, optional
    device : str or torch.device, default="cpu"
    dtype : {"float32", "float64"}, default="float32"
        Of the states. The standardized draws take the prior's, if that is less precise.
    verbose : bool, default=False

    Examples
    --------
    >>> import numpy as np, skda
    >>> model = skda.systems.double_well()
    >>> data = model.simulate(0.1 * np.arange(1, 21), random_state=0)
    >>> prior = skda.TrajectoryPrior(3, n_trajectories=256, n_train_steps=50)
    >>> est = skda.ScoreBasedDA(model, prior=prior, n_steps=32, random_state=0).fit(data)
    >>> est.trajectories_["state"].shape
    (32, 20, 1)
    """

    model: StateSpaceModel
    window: int | None = None
    prior: TrajectoryPrior | None = None
    _: KW_ONLY
    n_members: int = 32
    method: str = "adaptive"
    n_steps: int | None = None
    n_corrections: int = 4
    correction_size: float | None = None
    lag: int | None = None
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float32"
    verbose: bool = False

    _keeps_latent = False
    _belief_schema = Schema(Paths, "frames anchored")

    @property
    def prior_(self) -> TrajectoryPrior:
        """The trained prior."""
        check_is_fitted(self)
        return self._run.trained_prior

    @property
    def trajectories_(self) -> xr.Dataset:
        """The draws over ``sample`` and ``time``, at the times that the last call sampled."""
        check_is_fitted(self)
        run, size = self._run, self._grid.size
        paths = run.belief.frames[:, [kept["frame"] for kept in run.recent]].cpu().numpy()
        labels = [kept["label"] for kept in run.recent]
        return self._labeller.trajectories(paths[..., :size], paths[..., size:], labels)

    @property
    def ensemble_(self) -> xr.DataArray:
        """The trajectories' last states, over ``member``."""
        check_is_fitted(self)
        return self._label_states(self._run.belief.frames[:, -1, : self._grid.size], "member")

    @property
    def log_likelihood_(self) -> float:
        """Not estimated by a smoother; ``score`` gives the predictive density."""
        raise AttributeError(f"{type(self).__name__} does not estimate log_likelihood_. Use score.")

    def _pieces(self, X: Any) -> list[Any]:
        return [X]

    def _check(self, model: BoundModel) -> None:
        require_known_parameters(model, self, "SelfOrganizingSDA")
        self._check_sampler(model)

    def _check_sampler(self, model: BoundModel) -> None:
        check_integer("window", self.window, 1, [None])
        check_integer("n_members", self.n_members, 2)
        check_choice("method", self.method, ["adaptive", "published"])
        check_integer("n_steps", self.n_steps, 2, [None])
        check_integer("n_corrections", self.n_corrections, 0)
        check_positive("correction_size", self.correction_size, [None])
        check_integer("lag", self.lag, 1, [None])
        require_differentiable_sensors(model, type(self).__name__)
        require_learnable(model)
        if self.prior is not None and not isinstance(self.prior, TrajectoryPrior):
            raise TypeError(f"prior must be a skda.TrajectoryPrior or None, not {self.prior!r}.")
        if self.prior is not None and self.window not in (None, self.prior.window):
            raise ValueError(
                f"window={self.window} differs from the prior's, {self.prior.window}. Leave it out."
            )

    def _start(
        self, model: BoundModel, record: Record, seed: int, trained_prior: Any = None
    ) -> FilterState:
        timeline = Timeline.start(model.clock, record)
        prior = trained_prior or self._trained_prior(model, Rows(model, record, timeline, {}), seed)
        prior_entries(model, prior._trained)  # refuses one for another model
        generator = make_generator(seed, "smoother", model.like.device)
        return FilterState(
            None, generator.get_state(), timeline, RunningTotals.empty(()), trained_prior=prior
        )

    def _trained_prior(self, model: BoundModel, placed: Rows, seed: int) -> TrajectoryPrior:
        """The given prior if it is trained; else one trained on runs with the record's spacing."""
        if self.prior is not None and self.prior.__sklearn_is_fitted__():
            return self.prior.__sklearn_clone__()
        shared = {"device": self.device, "dtype": self.dtype, "verbose": self.verbose}
        prior = TrajectoryPrior(self.window or _DEFAULT_WINDOW, **shared)
        prior = prior if self.prior is None else self.prior.__sklearn_clone__()
        prior._check()
        rows = list(placed)
        prior.dt = prior.dt or frame_spacing(model, rows)
        n_frames = 1 + sum(count_frames(model, row, prior.dt) for row in rows)
        if prior.length is None and n_frames - prior.window in (0, 1):
            prior.length = n_frames
        prior.length = prior.length or max(4 * prior.window, min(n_frames, 256))
        prior.random_state = seed if prior.random_state is None else prior.random_state
        return prior._fit(model)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _assimilate(
        self, model: BoundModel, record: Record, run: FilterState, emit: Emit | None = None
    ) -> FilterState:
        placed = Rows(model, record, run.timeline, run.layouts)
        rows = list(placed)
        self._warn_of_unused_prior(model, run.trained_prior)
        run = self._extend(model, run, rows, placed.timeline)
        estimates = _estimates(model, run)
        if emit:
            for estimate in estimates[-len(rows) :]:
                emit(estimate)
        revised = tuple(estimates[: -len(rows)])
        return replace(
            run,
            timeline=placed.timeline,
            layouts=placed.layouts,
            last=estimates[-1],
            revised=revised,
            ranges=widened(run.ranges, model, placed),
        )

    def _warn_of_unused_prior(self, model: BoundModel, used: TrajectoryPrior) -> None:
        window = self.window or (self.prior or used).window
        given = getattr(self.prior, "_trained", used._trained)
        if window != used.window or not given.has_weights_of(used._trained):
            model.warn_once(
                "prior",
                "A run keeps the window and the prior that it began with. Call fit to change them.",
            )

    def _extend(
        self, model: BoundModel, run: FilterState, rows: list[Row], timeline: Timeline
    ) -> FilterState:
        """Sample the new rows, together with the ``lag`` frames before them.

        ``run.recent`` holds the frame, the label and the observation of each row that is sampled.
        Once frames have been dropped, each draw's first frame is tied to its own past.
        """
        prior, size = run.trained_prior, model.grid.size
        trained, past = in_model_units(prior._trained, model), run.belief and run.belief.frames
        window = len(trained.window_mean)
        last = 0 if past is None else past.shape[1] - 1
        dropped = max(last - (self.lag or 3 * window), 0)
        frame = last - dropped
        recent = [
            {**kept, "frame": kept["frame"] - dropped}
            for kept in run.recent
            if kept["frame"] > dropped or not dropped
        ]
        spacing = trained.dt
        if trained.seconds and (model.clock.unit_seconds or not spacing):
            spacing = model.clock.in_units(trained.seconds)
        if not model.dynamics.is_given and timeline.checksum is not None:  # rows with no times
            spacing = None
        for row in rows:
            frame += count_frames(model, row, spacing, dated=bool(trained.seconds))
            recent.append(
                {"frame": frame, "label": row.label, "observation": row.observation.detached()}
            )
        by_frame = {
            kept["frame"]: Observation.attached(kept["observation"], model.sensors)
            for kept in recent
        }
        entries = prior_entries(model, trained)
        mean, std = trained.mean.to(model.like)[entries], trained.std.to(model.like)[entries]
        merge = self.method != "published" and trained.spectrum is None
        evidence = Evidence(model, by_frame, max(frame + 1, window), mean, std, merge)
        cycle = torch.zeros_like(evidence.precision)
        if trained.season:
            labels = joined([kept["label"] for kept in recent])
            cycle = trained.season.along(labels, list(by_frame), len(cycle)).to(cycle)[:, entries]
        anchored = bool(dropped) or (past is not None and run.belief.anchored)
        if anchored:
            assert past is not None
            own = past[torch.arange(self.n_members, device=past.device) % len(past), dropped]
            precision = torch.full_like(std[:size], _ANCHOR_STD**-2)
            information = _ANCHOR_STD**-2 * ((own - mean) / std)[:, :size]
        else:
            precision, information = first_frame_evidence(model, trained, entries, cycle[0])
        evidence.add_first_frame(precision, information)
        generator = resume_generator(run.random_state, model.like.device)
        like = model.like.float() if read_dtype(prior.dtype) == torch.float32 else model.like
        network = prior._denoiser(like)
        sampler = Sampler(self.method, self.n_steps, self.n_corrections, self.correction_size)
        with seeded_layers(prior.network, generator):
            draws = sampler.draw(
                trained, network, cycle, evidence, entries, like, self.n_members, generator
            )
        belief = Paths(_confined(model, mean + std * draws[:, : frame + 1]), anchored)
        return replace(run, belief=belief, recent=tuple(recent), random_state=generator.get_state())

    @torch.inference_mode(False)
    @torch.no_grad()
    def _predictive_density(
        self, model: BoundModel, record: Record, start: FilterState
    ) -> tuple[float, int]:
        rows = Rows(model, record, start.timeline, start.layouts)
        total, count = 0.0, 0
        for _, row, frames in self._draws_ahead(model, rows, start):
            if row.observation.size:
                total += _log_predictive(model, row.observation, frames)
                count += row.observation.size
        return total, count

    def _draws_ahead(
        self, model: BoundModel, rows: Rows, start: FilterState, to_the_end: bool = False
    ) -> Iterator[tuple[int, Row, Tensor]]:
        """Yield each row's draws given the rows before it. Each row with data costs a sampling."""
        waiting: list[Row] = []
        for k, row in enumerate(rows):
            waiting.append(row)
            if not row.observation.size and not (to_the_end and k == len(rows) - 1):
                continue
            ahead = self._extend(model, start, [*waiting[:-1], row.blind()], rows.timeline)
            for back, earlier in enumerate(waiting, -len(waiting)):
                yield k + 1 + back, earlier, ahead.belief.frames[:, ahead.recent[back]["frame"]]
            told = {**ahead.recent[-1], "observation": row.observation.detached()}
            start, waiting = replace(ahead, recent=(*ahead.recent[:-1], told)), []

    def _predict_rows(
        self, model: BoundModel, record: Record, run: FilterState, collector: ForecastCollector
    ) -> None:
        collector.open(rows := Rows(model, record, run.timeline, run.layouts))
        for k, row, frames in self._draws_ahead(model, rows, run, to_the_end=True):
            collector.add(k, ..., _weighted_samples(model, frames, row.context))

    def _run_free(
        self,
        model: BoundModel,
        record: Record,
        run: FilterState,
        n: int,
        generator: torch.Generator,
        collector: ForecastCollector,
    ) -> None:
        stream = make_generator(draw_seed(generator), "free run", generator.device)
        sampler = copy.copy(self).set_params(n_members=n)
        sampler._predict_rows(
            model, record, replace(run, random_state=stream.get_state()), collector
        )

    def _saved_state(self) -> dict[str, Any]:
        return {**super()._saved_state(), "prior": self.prior_._saved_state()}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        prior = (
            self.prior.__sklearn_clone__()
            if self.prior
            else TrajectoryPrior(len(state["prior"]["window_mean"]))
        )
        prior._restore(state["prior"])
        self._run = replace(self._run, trained_prior=prior)

    def _draw(self, model: BoundModel, belief: Paths, n: int, generator: torch.Generator) -> Tensor:
        return self._last_frames(belief, n, generator)[:, : self._grid.size]

    def _last_frames(self, belief: Paths, n: int, generator: torch.Generator) -> Tensor:
        return tile(belief.frames[:, -1], n, generator)


class SelfOrganizingSDA(ScoreBasedDA):
    """:class:`ScoreBasedDA` with the unknown parameters carried in the state.

    A constant parameter is averaged along each trajectory; a :class:`RandomWalk` is not. After
    ``partial_fit``, the parameters rest on the last ``lag`` states alone. The arguments are those
    of :class:`ScoreBasedDA`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.fitzhugh_nagumo(a=st.uniform(0, 1))
    >>> data = model.simulate(0.4 * np.arange(1, 21), random_state=0)
    >>> prior = skda.TrajectoryPrior(5, n_trajectories=256, n_train_steps=50)
    >>> est = skda.SelfOrganizingSDA(model, prior=prior, n_steps=32, random_state=0).fit(data)
    >>> 0 < est.params_["a"] < 1
    True
    """

    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params

    def _check(self, model: BoundModel) -> None:
        if not model.unknowns.size:
            raise ValueError(
                "SelfOrganizingSDA estimates parameters, but the model has no unknown one. Give a "
                "parameter a prior, or use ScoreBasedDA."
            )
        self._check_sampler(model)

    def _draw_parameters(
        self, model: BoundModel, belief: Paths, n: int, generator: torch.Generator
    ) -> Tensor:
        return self._last_frames(belief, n, generator)[:, model.grid.size :]


def _confined(model: BoundModel, paths: Tensor) -> Tensor:
    """Clip trajectories to the model's bounds in place, and average each constant parameter."""
    if not paths.isfinite().all():
        raise FloatingPointError(
            "Sampling gave non-finite trajectories. Raise n_steps or lower correction_size, "
            "and check that the sensors and their derivatives are defined for every state."
        )
    size, unknowns = model.grid.size, model.unknowns
    paths[..., :size] = model.domain.clip(paths[..., :size])
    values = paths[..., size:]
    values = values.where(unknowns.drift_std > 0, values.mean(1, keepdim=True))
    paths[..., size:] = values.clamp(unknowns.low, unknowns.high)
    return paths


def _estimates(model: BoundModel, run: FilterState) -> list[Estimate]:
    """The estimate at each recent row. Warns if the draws miss the data by far."""
    paths, size = run.belief.frames, model.grid.size
    mean, std = paths.mean(0).cpu().numpy(), paths.std(0).cpu().numpy()
    estimates = []
    for kept in run.recent:
        observation, k = Observation.attached(kept["observation"], model.sensors), kept["frame"]
        diagnostics = {"n_observed": observation.size, "misfit": np.nan}
        if observation.size and observation.is_gaussian:
            seen = observation.with_members(model.unknowns.named(paths[:, k, size:]))
            diagnostics["misfit"] = float(seen.residuals(paths[:, k, :size]).square().mean())
        estimates.append(
            Estimate(
                kept["label"],
                mean[k, :size],
                std[k, :size],
                mean[k, size:],
                std[k, size:],
                diagnostics,
                quantiles=quantiles_of(sample_of_members(paths[:, k]))
                if model.width <= MAX_WIDTH
                else None,
            )
        )
    misfits = [
        estimate.diagnostics["misfit"]
        for estimate in estimates
        if estimate.diagnostics["misfit"] > _MAX_MISFIT
    ]
    if len(misfits) > sum(estimate.diagnostics["n_observed"] > 0 for estimate in estimates) / 4:
        warnings.warn(
            f"The trajectories miss the data by far at {len(misfits)} times; see the variable "
            "'misfit' of analysis_. The data may lie outside what the prior was trained on. Train "
            "it longer or on more varied runs, or raise n_steps.",
            FilterWarning,
            stacklevel=2,
        )
    return estimates


def _weighted_samples(model: BoundModel, frames: Tensor, context: Context) -> WeightedSamples:
    states, values, weights = evenly_weighted(*frames.tensor_split([model.grid.size], 1))
    return WeightedSamples(states, weights, context.with_members(model.unknowns.named(values)))


def _log_predictive(model: BoundModel, observation: Observation, frames: Tensor) -> float:
    """log p(y) from draws of the forecast, ``(n, size)``.

    For Gaussian sensors it is the density of a Gaussian fitted to the predictions, which is
    diagonal if the draws are few. Otherwise it is ``log mean p(y | x)``.
    """
    states, values = frames.split([model.grid.size, model.unknowns.size], 1)
    observation = observation.with_members(model.unknowns.named(values))
    if not observation.is_gaussian:
        return float(observation.log_prob(states).logsumexp(0)) - float(np.log(len(states)))
    predict = predict_jointly if 4 * observation.size <= len(states) else predict_independently
    return float(predict(observation.residuals(states)).fit) - observation.log_constant
