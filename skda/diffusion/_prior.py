"""The prior over short windows of a trajectory (Rozet and Louppe 2023), as an estimator."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import joblib
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from skda._checks import check_choice, check_integer, check_positive, check_share
from skda._random import RandomState, make_generator, resolve_seed
from skda._warnings import FilterWarning
from skda.data._grid import Grid
from skda.diffusion._covariances import MAX_WHOLE_SIZE
from skda.diffusion._denoisers import NetworkDenoiser
from skda.diffusion._frames import require_learnable
from skda.diffusion._learning import (
    PRIOR,
    TrainedPrior,
    choose_architecture,
    estimate_moments,
)
from skda.diffusion._training import (
    MAX_STEPS_PER_EPOCH,
    Training,
    WindowBatches,
    check_trainer_kwargs,
    watched_cells,
)
from skda.diffusion._trajectories import Trajectories, read_trajectories, simulate_trajectories
from skda.io._checkpoint import save_estimator
from skda.linalg._devices import is_limited, read_device, read_dtype
from skda.model._declarations import Component
from skda.model._initial import initial_grid
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel

_SIMULATED_ENTRIES = 100_000_000
# The least share of the loss that falls on the parameters, which a large state would drown.
_PARAMETER_SHARE = 0.05
_LEAST_STEPS_PER_EPOCH = 25
# A record too short to confirm a smaller gain over the Gaussian part does not teach a larger one.
_RARE_GAIN = 0.25


@dataclass(eq=False, repr=False)
class TrajectoryPrior(Component):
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
        The most batches. Training stops early once validation has stalled for a quarter of them,
        and the best weights are kept.
    batch_size : int, optional
        By default 256 windows, 16 for a field, and about 2,000 states for the convolution.
    learning_rate : float, default=0.003
    validation_fraction : float, default=0.1
        The share of the runs, or of a single run's times, that is held out.
    network : "auto", None or torch.nn.Module, default="auto"
        ``"auto"`` is a U-Net if the state's last two dimensions span a plane of at least 12 by 12.
        Otherwise it is a residual MLP, or a convolution along time for windows from 24. It is
        dropped unless it beats the prior's Gaussian part on the held-out data. None takes that
        part alone, and trains nothing.
        A module is copied, and called as ``network(x, level)``. Both arguments and the result have
        shape ``(batch, window, size)``: the unmasked cells, then the parameters, standardized.
        ``x`` is a Gaussian estimate of the clean window and ``level`` the scaled log of its error;
        the result corrects ``x`` in units of that error.
    widths : sequence of int, optional
        The channels of each level of the U-Net, or one entry for each block of the others.
    periodic : bool or dimension names, default=False
        Which dimensions of given trajectories wrap around. A model brings its own.
    season : {"year", "day"} or float, optional
        The period of a cycle in the mean of a given record: a name for dates, and else a length.
    trainer_kwargs : dict, optional
        Arguments of ``pytorch_lightning.Trainer``, such as ``callbacks`` or ``logger``.
    checkpoint_dir : path, optional
        Where to keep the state of training, at least every 250 steps. An interrupted ``fit``
        resumes there, given the same data, settings and integer ``random_state``.
    random_state : int, RandomState or Generator, optional
    device : str or torch.device, default="cpu"
    dtype : {"float32", "float64"}, default="float32"
        Of the network. The runs are simulated and standardized in double precision.
    verbose : bool, default=False

    Examples
    --------
    >>> import skda
    >>> model = skda.systems.fitzhugh_nagumo()
    >>> prior = skda.TrajectoryPrior(3, dt=0.4, n_train_steps=100, random_state=0)
    >>> prior.fit(model).validation_loss_ < 0.95
    True
    """

    window: int = 9
    _: KW_ONLY
    dt: float | None = None
    n_trajectories: int = 4096
    length: int | None = None
    burn_in: int = 0
    n_train_steps: int = 2000
    batch_size: int | None = None
    learning_rate: float = 0.003
    validation_fraction: float = 0.1
    network: Any = "auto"
    widths: Sequence[int] | None = None
    periodic: bool | str | Sequence[str] = False
    season: str | float | None = None
    trainer_kwargs: Mapping[str, Any] | None = None
    checkpoint_dir: str | PathLike[str] | None = None
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float32"
    verbose: bool = False

    @torch.inference_mode(False)
    def fit(self, X: Any, y: Any = None) -> Self:
        """Train from scratch.

        Parameters
        ----------
        X : StateSpaceModel, DataArray or Dataset
            A model to simulate, or evenly spaced states over ``time`` and, for several runs,
            ``trajectory``. In a Dataset the state is ``truth`` and each parameter ``true_<name>``.
            Rows may come in any order, and cells are matched to a model's by their labels.
            NaN and times that are left out are gaps, and a cell with no value at all is masked.
            Data opened lazily from Zarr or NetCDF is read a block at a time.
        y : ignored
        """
        self._check()
        if not isinstance(X, StateSpaceModel):
            return self._fit(read_trajectories(X, self.season))
        grid = initial_grid(X) or Grid.numbered(())
        device = read_device(self.device)
        dtype = torch.float32 if is_limited(torch.empty(0, device=device)) else torch.float64
        return self._fit(BoundModel(X, grid, device, dtype))

    def _fit(self, source: BoundModel | Trajectories) -> Self:
        """Fit the Gaussian part and a network; keep the network only if it validates better."""
        seed = resolve_seed(self.random_state)
        model = source if isinstance(source, BoundModel) else None
        runs = self._simulate(source, seed) if isinstance(source, BoundModel) else source
        periodic = (
            list(model.geometry.periods) if model else _periodic_dims(self.periodic, runs.grid)
        )
        training, validation = runs.split(self.validation_fraction, self.window)
        is_own = isinstance(self.network, nn.Module)
        is_too_short = bool(self.validation_fraction) and validation is None
        if is_own and is_too_short:
            raise ValueError(
                "The one trajectory is too short to split. Pass validation_fraction=0."
            )
        is_too_short |= bool(validation and _chance_gain(validation) >= _RARE_GAIN)
        if is_own or (self.network is not None and not is_too_short):
            trained, widening = estimate_moments(training, self.window, periodic, seed)
            architecture = choose_architecture(trained, self.network, self.widths, periodic)
            trained = replace(trained, architecture=architecture)
            trained = self._train(trained, training, validation, model, seed)
            if is_own or not validation or trained.validation_loss < 1 - _chance_gain(validation):
                # Without a season to fit, a record that can train a network pins its mean down.
                self._trained: TrainedPrior = (
                    trained.widened(widening) if trained.season else trained
                )
                return self
        trained, widening = estimate_moments(runs, self.window, periodic, seed)
        if trained.window_covariance is None:
            warnings.warn(
                f"The prior has no network, and its windows of {trained.window_mean.numel()} "
                f"entries exceed the {MAX_WHOLE_SIZE} of its Gaussian part, so it knows no "
                "correlation at all. Use a shorter window, fewer variables, or more data.",
                FilterWarning,
                stacklevel=3,
            )
        self._trained = replace(trained.widened(widening), validation_loss=1.0, n_steps=0)
        return self

    def _train(
        self,
        trained: TrainedPrior,
        training: Trajectories,
        validation: Trajectories | None,
        model: BoundModel | None,
        seed: int,
    ) -> TrainedPrior:
        """Train the network, and return the prior with its weights."""
        from skda.diffusion._lightning import train

        like = torch.empty(0, device=read_device(self.device), dtype=read_dtype(self.dtype))
        denoiser, gridded = trained.denoiser(self.network, like, seed), trained.spectrum is not None
        watched = watched_cells(model, trained) if model and not gridded else None
        usual = 16 * max(round(128 / self.window), 1) if trained.is_convolution else 256
        batch_size = self.batch_size or (16 if gridded else usual)
        is_mirrored = trained.is_convolution and batch_size > 1
        n_windows = batch_size // 2 if is_mirrored else batch_size
        batches = WindowBatches(training, trained, n_windows, watched, like.dtype)
        n_cells, emphasis = training.grid.size, like.new_ones(training.size)
        emphasis[n_cells:] = max(_PARAMETER_SHARE * n_cells / max(training.size - n_cells, 1), 1)
        # A short record is soon learnt by heart, so it is validated more often.
        one_pass = training.count_windows(self.window) // batch_size
        settings = Training(
            batches,
            self.n_train_steps,
            self.learning_rate,
            seed,
            validation=replace(batches, runs=validation) if validation else None,
            trainer_kwargs=self.trainer_kwargs,
            checkpoint=self._checkpoint_path(trained, denoiser, batch_size, seed),
            verbose=self.verbose,
            emphasis=emphasis / emphasis.mean(),
            is_users_network=isinstance(self.network, nn.Module),
            steps_per_epoch=min(max(one_pass, _LEAST_STEPS_PER_EPOCH), MAX_STEPS_PER_EPOCH),
            is_mirrored=is_mirrored,
        )
        loss, n_steps = train(denoiser, settings)
        weights = {name: value.cpu() for name, value in denoiser.network.state_dict().items()}
        return replace(trained, weights=weights, validation_loss=loss, n_steps=n_steps)

    def _checkpoint_path(
        self, trained: TrainedPrior, denoiser: NetworkDenoiser, batch_size: int, seed: int
    ) -> Path | None:
        """A file named after all that a training depends on, so that no other resumes from it."""
        if self.checkpoint_dir is None:
            return None
        settings = (seed, self.n_train_steps, batch_size, self.learning_rate, repr(denoiser))
        start = [(w.requires_grad, w.detach().cpu().numpy()) for w in denoiser.parameters()]
        moments = trained.mean.float().numpy(), trained.std.float().numpy(), trained.box
        accumulated = (self.trainer_kwargs or {}).get("accumulate_grad_batches", 1)
        key = joblib.hash((settings, start, moments, accumulated))
        return Path(self.checkpoint_dir) / f"training-{key[:12]}.ckpt"

    @property
    def n_train_steps_(self) -> int:
        """The batches behind the network that was kept: zero if the Gaussian part stands alone."""
        check_is_fitted(self)
        return self.n_train_steps if self._trained.n_steps is None else self._trained.n_steps

    @property
    def validation_loss_(self) -> float:
        """The held-out denoising error, relative to that of the best Gaussian denoiser."""
        check_is_fitted(self)
        return self._trained.validation_loss

    def save(self, path: str | PathLike[str]) -> None:
        """Write the prior to one file, which :func:`load` reads."""
        check_is_fitted(self)
        save_estimator(self, path, None)

    def set_params(self, **params: Any) -> Self:
        """Change settings. One that bears on the training makes the prior untrained again."""
        if set(params) - {"device", "dtype", "verbose", "trainer_kwargs", "checkpoint_dir"}:
            self.__dict__.pop("_trained", None)
        return super().set_params(**params)

    def _denoiser(self, like: Tensor) -> NetworkDenoiser:
        return self._trained.denoiser(self.network, like).eval().requires_grad_(False)

    def _check(self) -> None:
        for name in ("window", "n_trajectories", "n_train_steps"):
            check_integer(name, getattr(self, name), 1)
        check_integer("length", self.length, self.window, [None])
        check_integer("batch_size", self.batch_size, 1, [None])
        for width in self.widths or ():
            check_integer("widths", width, 1)
        check_integer("burn_in", self.burn_in, 0)
        check_positive("dt", self.dt, [None])
        check_positive("learning_rate", self.learning_rate)
        check_share("validation_fraction", self.validation_fraction)
        check_trainer_kwargs(self.trainer_kwargs)
        if not isinstance(self.network, nn.Module):
            check_choice("network", self.network, ["auto", None])
        if isinstance(self.season, str):
            check_choice("season", self.season, ["year", "day"])
        else:
            check_positive("season", self.season, [None])

    def _simulate(self, model: BoundModel, seed: int) -> Trajectories:
        require_learnable(model)
        if self.season is not None:
            raise ValueError(
                "season is for a record, and a model's runs have none. Fit the prior to the record "
                "first, or leave season out."
            )
        dynamics, length = model.dynamics, self.length or 4 * self.window
        if self.dt is None and dynamics.scheme != "map":
            raise ValueError(
                "To simulate an SDE, give TrajectoryPrior the time between states: dt=..."
            )
        dt = None if dynamics.steps_once else self.dt or dynamics.dt
        n_runs = min(self.n_trajectories, max(_SIMULATED_ENTRIES // (length * model.grid.size), 2))
        with torch.no_grad():
            generator = make_generator(seed, "training runs", model.like.device)
            return simulate_trajectories(model, dt, n_runs, length, self.burn_in, generator)

    def _saved_state(self) -> dict[str, Any]:
        return PRIOR.dump(self._trained)

    def _restore(self, state: dict[str, Any]) -> None:
        self._trained = PRIOR.load(state)

    def __sklearn_clone__(self) -> Self:
        return copy.copy(self)

    def __sklearn_is_fitted__(self) -> bool:
        return "_trained" in self.__dict__


def _chance_gain(validation: Trajectories) -> float:
    """By how much the best of many validations may beat the Gaussian part through chance alone.

    A gain g on n values stands ``sqrt(g n) / 2`` standard errors above zero, and two are asked for.
    The cells of a large frame move together, so they count as a few.
    """
    return 16 / (len(validation.runs) * len(validation.times) * min(validation.size, 16))


def _periodic_dims(periodic: bool | str | Sequence[str], grid: Grid) -> list[str]:
    if isinstance(periodic, bool):
        return list(grid.dims) if periodic else []
    return [periodic] if isinstance(periodic, str) else list(periodic or ())
