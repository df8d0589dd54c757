"""A learnt prior over short windows of a trajectory."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import joblib
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from skda._random import RandomState, make_generator, normal, resolve_seed, uniform
from skda.data._checkpoint import storable
from skda.data._trajectories import Trajectories, given, simulated
from skda.diffusion._denoisers import Baseline, GaussianDenoiser, NetworkDenoiser, WhiteDenoiser
from skda.filters._arguments import (
    check_choice,
    check_integer,
    check_positive,
    check_share,
    read_device,
    read_dtype,
)
from skda.filters._saving import save_estimator
from skda.model._direct_readings import find_direct
from skda.model._grid import Grid
from skda.model._initial import initial_grid
from skda.model._state_space import StateSpaceModel
from skda.model._system import System
from skda.training._networks import GatedMLP, seeded
from skda.training._settings import Batch, Training, check_trainer_kwargs

LOWEST_LEVEL = 0.004
_MAX_GAUSSIAN_SIZE = 600
_SAMPLES_PER_PATTERN = 16
_SIMULATED_ENTRIES = 50_000_000


@storable
@dataclass(frozen=True)
class Learnt:
    """All that training found. Frames are standardized by ``mean`` and ``std``."""

    grid: Grid
    parameters: dict[str, tuple[int, ...]]
    dt: float | None
    seconds: float | None
    mean: Tensor
    std: Tensor
    window_mean: Tensor
    window_covariance: Tensor | None
    architecture: dict[str, Any]
    weights: dict[str, Tensor]
    validation_loss: float


@storable
class TrajectoryPrior(BaseEstimator):
    """Learns to denoise windows of consecutive states. Train it once, and pass it as ``prior=``.

    It knows nothing of any data set, so it serves any sensors and any length of record. A clone
    keeps the training, so a grid search over a smoother's settings does not repeat it.

    Parameters
    ----------
    window : int, default=9
        The number of consecutive states. Longer windows carry more of the dynamics' memory.
    dt : float, optional
        The model time between simulated states. Needed for an ``SDE``; a ``Map`` takes one step.
    n_trajectories : int, default=4096
        How many runs to simulate, or fewer if the state is large.
    length : int, optional
        The states kept from each run. By default, four windows.
    burn_in : int, default=0
        The states dropped from the start of each run.
    n_train_steps : int, default=2000
    batch_size : int, default=256
    learning_rate : float, default=0.003
    validation_fraction : float, default=0.1
        The share of the runs, or of a single run's times, that is held out.
    network : "auto" or torch.nn.Module, default="auto"
        A module is copied, and called as ``network(x, level)``. Both arguments and the result have
        shape ``(batch, window, size)``: the unmasked cells, then the parameters, standardized.
        ``x`` is a Gaussian estimate of the clean window and ``level`` the scaled log of its error;
        the result corrects ``x`` in units of that error.
    trainer_kwargs : dict, optional
        Arguments of ``pytorch_lightning.Trainer``, such as ``callbacks`` or ``logger``.
    checkpoint_dir : path, optional
        Where to keep the state of training, every 250 steps. An interrupted ``fit`` resumes there,
        given the same data, settings and integer ``random_state``.
    random_state : int, RandomState or Generator, optional
    device : str or torch.device, default="cpu"
    dtype : {"float32", "float64"}, default="float32"
    verbose : bool, default=False

    Examples
    --------
    >>> import skda
    >>> model = skda.systems.double_well()
    >>> prior = skda.TrajectoryPrior(3, dt=0.1, n_train_steps=100, random_state=0)
    >>> prior.fit(model).validation_loss_ < 1
    True
    """

    _learnt: Learnt

    def __init__(
        self,
        window: int = 9,
        *,
        dt: float | None = None,
        n_trajectories: int = 4096,
        length: int | None = None,
        burn_in: int = 0,
        n_train_steps: int = 2000,
        batch_size: int = 256,
        learning_rate: float = 0.003,
        validation_fraction: float = 0.1,
        network: Any = "auto",
        trainer_kwargs: Mapping[str, Any] | None = None,
        checkpoint_dir: str | PathLike[str] | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float32",
        verbose: bool = False,
    ) -> None:
        self.window = window
        self.dt = dt
        self.n_trajectories = n_trajectories
        self.length = length
        self.burn_in = burn_in
        self.n_train_steps = n_train_steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.validation_fraction = validation_fraction
        self.network = network
        self.trainer_kwargs = trainer_kwargs
        self.checkpoint_dir = checkpoint_dir
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train from scratch.

        Parameters
        ----------
        X : StateSpaceModel, DataArray or Dataset
            A model to simulate, or evenly spaced states over ``time`` and, for several runs,
            ``trajectory``. In a Dataset the state is ``truth`` and each parameter ``true_<name>``.
            Data opened lazily from Zarr or NetCDF is read a block at a time.
        y : ignored
        """
        if not isinstance(X, StateSpaceModel):
            return self._fit(given(X))
        grid = initial_grid(X.initial) or Grid.numbered(())
        return self._fit(System(X, grid, read_device(self.device), read_dtype(self.dtype)))

    def _fit(self, source: System | Trajectories) -> Self:
        from skda.training._lightning import train

        self._check()
        seed = resolve_seed(self.random_state)
        like = torch.empty(0, device=read_device(self.device), dtype=read_dtype(self.dtype))
        runs = self._simulate(source, seed) if isinstance(source, System) else source
        training, validation = runs.split(self.validation_fraction, self.window)
        mean, std, window_mean, covariance = _statistics(training, self.window, seed)
        watched = _watched_cells(source, mean, std) if isinstance(source, System) else None
        architecture = self._architecture(runs)
        network = _network(self.network, architecture, like, seed)
        denoiser = NetworkDenoiser(_baseline(window_mean, covariance), network).to(like)

        def batches(source: Trajectories) -> Any:
            return _Batches(source, self.window, self.batch_size, mean, std, watched, like.dtype)

        checkpoint = None
        if self.checkpoint_dir is not None:
            settings = (
                seed,
                self.n_train_steps,
                self.batch_size,
                self.learning_rate,
                repr(network),
            )
            key = joblib.hash((settings, window_mean.numpy(), mean.numpy(), std.numpy()))
            checkpoint = Path(self.checkpoint_dir) / f"training-{key[:12]}.ckpt"
        loss = train(
            denoiser,
            Training(
                batches(training),
                self.n_train_steps,
                self.learning_rate,
                seed,
                None if validation is None else batches(validation),
                self.trainer_kwargs,
                checkpoint,
                self.verbose,
            ),
        )
        weights = {name: value.cpu() for name, value in network.state_dict().items()}
        self._learnt = Learnt(
            runs.grid,
            runs.parameters,
            runs.dt,
            runs.seconds,
            mean,
            std,
            window_mean,
            covariance,
            architecture,
            weights,
            loss,
        )
        return self

    @property
    def validation_loss_(self) -> float:
        """The held-out denoising error, relative to that of the best Gaussian denoiser."""
        check_is_fitted(self)
        return self._learnt.validation_loss

    def save(self, path: str | PathLike[str]) -> None:
        """Write the prior to one file, which :func:`load` reads."""
        check_is_fitted(self)
        save_estimator(self, path, None)

    def _denoiser(self, like: Tensor) -> NetworkDenoiser:
        learnt = self._learnt
        network = _network(self.network, learnt.architecture, like, 0)
        network.load_state_dict(learnt.weights)
        baseline = _baseline(learnt.window_mean, learnt.window_covariance)
        return NetworkDenoiser(baseline, network).to(like).eval().requires_grad_(False)

    def _check(self) -> None:
        for name in ("window", "n_trajectories", "n_train_steps", "batch_size"):
            check_integer(name, getattr(self, name), 1)
        check_integer("length", self.length, self.window, [None])
        check_integer("burn_in", self.burn_in, 0)
        check_positive("dt", self.dt, [None])
        check_positive("learning_rate", self.learning_rate)
        check_share("validation_fraction", self.validation_fraction)
        check_trainer_kwargs(self.trainer_kwargs)
        if not isinstance(self.network, nn.Module):
            check_choice("network", self.network, ["auto"])

    def _simulate(self, system: System, seed: int) -> Trajectories:
        require_stationary(system)
        dynamics, length = system.dynamics, self.length or 4 * self.window
        if self.dt is None and dynamics.scheme != "map":
            raise ValueError(
                "To simulate an SDE, give TrajectoryPrior the time between states: dt=..."
            )
        dt = None if dynamics.dt is None else self.dt or dynamics.dt
        n_runs = min(self.n_trajectories, max(_SIMULATED_ENTRIES // (length * system.grid.size), 2))
        with torch.no_grad():
            generator = make_generator(seed, "training runs", system.like.device)
            return simulated(system, dt, n_runs, length, self.burn_in, generator)

    def _architecture(self, runs: Trajectories) -> dict[str, Any]:
        if isinstance(self.network, nn.Module):
            return {"kind": "custom"}
        size = self.window * runs.size
        return {
            "kind": "mlp",
            "size": size,
            "width": 128 if size <= 24 else 192 if size <= 128 else 384,
            "depth": 4,
        }

    def _saved_state(self) -> Learnt:
        return self._learnt

    def _restore(self, state: Learnt) -> None:
        self._learnt = state

    def __sklearn_clone__(self) -> Self:
        return copy.copy(self)

    def __sklearn_is_fitted__(self) -> bool:
        return "_learnt" in self.__dict__


def require_stationary(system: System) -> None:
    if system.inputs or system.dynamics.reads_time:
        raise ValueError(
            "A prior over windows needs dynamics that are the same at all times, but this model "
            "has inputs or reads t. Use a filter, or KalmanFilter's smooth."
        )


def _network(own: Any, architecture: dict[str, Any], like: Tensor, seed: int) -> nn.Module:
    options = dict(architecture)
    if options.pop("kind") == "custom":
        return copy.deepcopy(own)
    return seeded(lambda: GatedMLP(**options), like, make_generator(seed, "weights", like.device))


def _baseline(mean: Tensor, covariance: Tensor | None) -> Baseline:
    return (
        WhiteDenoiser()
        if covariance is None
        else GaussianDenoiser(mean.clone(), covariance.clone())
    )


def _statistics(
    runs: Trajectories, window: int, seed: int
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The mean and spread of a frame, and the moments of a standardized window."""
    count = min(max(8_000_000 // (window * runs.size), 16), 100_000)
    generator = make_generator(seed, "statistics", torch.device("cpu"))
    sample = next(runs.windows(window, count, 1, generator)).double()
    mean, std = sample.mean((0, 1)), sample.std((0, 1))
    std = std.where(std > 1e-6 * mean.abs(), 1e-3 * mean.abs()).where(std + mean.abs() > 0, 1.0)
    sample = (sample - mean) / std
    covariance = None
    if window * runs.size <= _MAX_GAUSSIAN_SIZE:
        covariance = sample.flatten(1).T.cov().reshape(window * runs.size, -1)
    return mean, std, sample.mean(0), covariance


def _watched_cells(system: System, mean: Tensor, std: Tensor) -> Tensor:
    """The cells that the model's sensors read directly, on which training dwells."""
    size = system.grid.size
    watched = torch.zeros(size, dtype=torch.bool, device="cpu")
    scale = mean[:size].to(system.like), std[:size].to(system.like)
    for sensor in system.sensors.values():
        if direct := find_direct(system, sensor, system.context({}, 0.0), *scale):
            watched[direct.cell.cpu()] = True
    return watched


@dataclass(frozen=True)
class _Batches:
    """Windows with noise levels, lowered at random entries as readings of them would."""

    runs: Trajectories
    window: int
    batch_size: int
    mean: Tensor
    std: Tensor
    watched: Tensor | None
    dtype: torch.dtype

    def __call__(self, n: int, generator: torch.Generator) -> Iterator[Batch]:
        shared = max(min(_SAMPLES_PER_PATTERN, self.batch_size // 8), 1)
        groups = math.ceil(self.batch_size / shared)
        mean, std = self.mean.to(self.dtype), self.std.to(self.dtype)
        for windows in self.runs.windows(self.window, groups * shared, n, generator):
            clean = ((windows.to(self.dtype) - mean) / std).unflatten(0, (groups, shared))
            yield clean, self._levels(clean, generator)

    def _levels(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        groups, size = len(clean), self.runs.grid.size

        def draw(*shape: int) -> Tensor:
            return uniform((groups, *shape), clean, generator)

        level = (
            (1.7 * normal((groups, 1, 1), clean, generator) - 0.7).exp().clamp(LOWEST_LEVEL, 100)
        )
        cells = draw(1, size) < draw(1, 1)
        if self.watched is not None:
            cells = torch.where(draw(1, 1) < 0.75, self.watched, cells)
        read = cells & (draw(self.window, 1) < (1.3 * draw(1, 1)) ** 2) & (draw(1, 1) < 0.9)
        # A known first state, from the model's initial or from earlier data.
        read[:, 0] |= draw(1) < 0.1
        precision = read * 100 ** (2 * draw(1, 1))
        padded = nn.functional.pad(precision, (0, self.runs.size - size))
        return (level**-2 + padded).rsqrt()
