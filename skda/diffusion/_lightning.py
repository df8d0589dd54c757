"""Training a denoiser by denoising score matching. Only this module imports Lightning."""

import copy
import math
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from skda._random import make_generator, mix_seed, normal, seeded_globally
from skda.diffusion._denoisers import NetworkDenoiser
from skda.diffusion._global_state import (
    restored_after_import,
    restored_after_training,
    without_lightning_info,
)
from skda.diffusion._training import Batches, Training

with restored_after_import():
    import pytorch_lightning as pl
    from pytorch_lightning.plugins.environments import LightningEnvironment
    from pytorch_lightning.utilities.warnings import PossibleUserWarning

    # Lightning sets these on import, to start processes. They hold while it trains.
    _ENVIRONMENT = {
        name: os.environ[name]
        for name in ("PYTORCH_NVML_BASED_CUDA_CHECK", "USE_LIBUV")
        if name in os.environ
    }

_VALIDATION_BATCHES = 8
_WARM_UP = 0.03
# The rate is still high for most of a training, so a short stall says little.
_PATIENT_SHARE, _LEAST_PATIENCE = 0.25, 3


def train(denoiser: NetworkDenoiser, training: Training) -> tuple[float, int]:
    """Train in place. Returns the least validation loss, if any, and the batches that led to it."""
    if not any(weight.requires_grad for weight in denoiser.parameters()):
        raise ValueError("The network has no weight to train. Set requires_grad on at least one.")
    like = next(denoiser.parameters())
    device, n_epochs = like.device, math.ceil(training.n_steps / training.steps_per_epoch)
    length = math.ceil(training.n_steps / n_epochs)
    if not denoiser.network.training:  # otherwise layers that were set to eval() stay so
        denoiser.train()
    module = ScoreMatching(denoiser, training)
    given = dict(training.trainer_kwargs or {})
    callbacks = given.pop("callbacks", None) or []
    callbacks = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    resume = training.checkpoint if training.checkpoint and training.checkpoint.exists() else None
    if training.validation:
        patience = max(round(_PATIENT_SHARE * n_epochs), _LEAST_PATIENCE)
        callbacks.append(KeepBest(patience, length))
    if training.checkpoint:
        training.checkpoint.parent.mkdir(parents=True, exist_ok=True)
        callbacks.append(_Checkpoint(training.checkpoint))
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "precision": "64-true" if like.dtype == torch.float64 else "32-true",
        "max_epochs": n_epochs,
        "logger": False,
        "enable_checkpointing": any(isinstance(c, pl.callbacks.Checkpoint) for c in callbacks),
        "enable_progress_bar": training.verbose,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "limit_val_batches": 1.0 if training.validation else 0,
    }
    if given.get("devices", 1) == 1 and not {"strategy", "num_nodes", "plugins"} & set(given):
        # One process trains alone, also inside a job that a scheduler started with several.
        defaults["plugins"] = [LightningEnvironment()]
    checks = training.validation and _Epochs(
        training.validation, _VALIDATION_BATCHES, training, module, True
    )
    with restored_after_training(), without_lightning_info(), torch.cuda.device_of(like):
        for name, value in _ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="pytorch_lightning.utilities._pytree")
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        warnings.filterwarnings("ignore", message=r"Found \d+ module\(s\) in eval mode")
        trainer = pl.Trainer(**defaults | given, callbacks=callbacks)
        batches = _Epochs(training.batches, length, training, module, False)
        with _usual_signals(trainer), torch.enable_grad():
            trainer.fit(module, batches, checks, ckpt_path=resume)
    denoiser.to(device).eval().requires_grad_(False)
    loss, n_steps = module.get_buffer("outcome").tolist()
    return loss, min(int(n_steps), training.n_steps)


class ScoreMatching(pl.LightningModule):
    """Minimizes ``mean(((D(x + sigma e) - x) / s)^2)``, with s the Gaussian denoiser's error.

    A loss of one is thus what the untrained network gets. The validation loss is divided by what
    that denoiser scores on the same batch.
    """

    def __init__(self, denoiser: NetworkDenoiser, training: Training) -> None:
        super().__init__()
        self.denoiser, self.learning_rate = denoiser, training.learning_rate
        self._emphasis = training.emphasis
        self._seed = training.seed if training.is_users_network else None
        self.register_buffer("outcome", torch.tensor([math.nan, training.n_steps]))

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor], index: int) -> Tensor:
        with self._seeded(f"{self.current_epoch} {index}"):
            loss, _ = self._losses(*batch)
        if not loss.isfinite():
            raise FloatingPointError(
                f"The training loss became non-finite at step {self.global_step}. Lower "
                "learning_rate, or check the network."
            )
        self.log("train_loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor, Tensor], index: int) -> None:
        with self._seeded(f"validation {index}"):
            loss, gaussian = self._losses(*batch)
        self.log("val_loss", loss / gaussian, prog_bar=True, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        optimizer = torch.optim.Adam(weights, self.learning_rate, (0.9, 0.98), fused=True)
        # The Trainer's own count, which allows for accumulated batches and other limits.
        n_steps = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            done = (step + 1) / (n_steps + 1)
            return max(min(done / _WARM_UP, 1 - done), 0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _seeded(self, batch: str) -> AbstractContextManager[None]:
        """Seed the global generators for a user's network: dropout and its like take no other."""
        if self._seed is None:
            return nullcontext()
        seed = mix_seed(self._seed, f"network {batch} {self.global_rank}")
        return seeded_globally(seed, self.device)

    def _losses(self, clean: Tensor, sigma: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The loss with the network's correction, and without."""
        mean, std, correction = self.denoiser.parts(clean.addcmul(sigma[:, None], noise), sigma)
        miss = ((clean - mean) / std)[..., self.denoiser.margin :]
        weights = 1 if self._emphasis is None else self._emphasis.to(miss)
        return ((miss - correction).square() * weights).mean(), (miss.square() * weights).mean()


class _Epochs:
    """Batches that depend on the seed, the epoch and the rank alone, so a resumed run is exact."""

    def __init__(
        self, batches: Batches, length: int, training: Training, module: ScoreMatching, fixed: bool
    ) -> None:
        self._batches, self._length = batches, length
        self._seed, self._is_mirrored = training.seed, training.is_mirrored
        self._module, self._fixed = module, fixed
        self._kept: list[tuple[Tensor, Tensor, Tensor]] = []

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """A generator, since Lightning calls this before a resumed run knows its epoch."""
        if self._fixed:
            self._kept = self._kept or list(self._draw("validation"))
        yield from self._kept or self._draw(self._module.current_epoch)

    def _draw(self, epoch: int | str) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        purpose = f"batches {epoch} {self._module.global_rank}"
        generator = make_generator(self._seed, purpose, torch.device("cpu"))
        for clean, sigma in self._batches(self._length, generator):
            noise = normal(clean.shape, clean, generator)
            if self._is_mirrored:
                clean, noise = torch.cat([clean, clean], 1), torch.cat([noise, -noise], 1)
            yield clean, sigma, noise


class KeepBest(pl.Callback):
    """Stops after ``patience`` validations without a new best, and ends with the best weights.

    The outcome goes into the module's buffer ``outcome``, as the loss and the number of batches,
    since nothing but the module's state comes back from a spawned process.
    """

    def __init__(self, patience: int, batches_per_epoch: int) -> None:
        self._patience, self._batches_per_epoch = patience, batches_per_epoch
        self._state: dict[str, Any] = {"loss": math.inf, "waited": 0}

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        trainer.should_stop |= self._state["waited"] >= self._patience

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            return
        loss = float(trainer.callback_metrics["val_loss"])
        if loss < self._state["loss"]:
            outcome = module.get_buffer("outcome")
            outcome[0], outcome[1] = loss, (trainer.current_epoch + 1) * self._batches_per_epoch
            self._state = {"loss": loss, "waited": 0, "best": copy.deepcopy(module.state_dict())}
        else:
            self._state["waited"] += 1
        self.on_train_start(trainer, module)

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self._state["waited"] and "best" in self._state:
            module.load_state_dict(self._state["best"])


class _Checkpoint(pl.Callback):
    """Replaces the checkpoint in one step, after each epoch."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        partial = self._path.with_suffix(".partial")
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            partial.replace(self._path)


@contextmanager
def _usual_signals(trainer: pl.Trainer) -> Iterator[None]:
    """Make Ctrl-C a KeyboardInterrupt and SIGTERM a failure.

    Lightning answers the first by leaving the interpreter, and may report the second as a success.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as ending:
        if isinstance(ending.__context__, KeyboardInterrupt):
            if handler is not None:  # one that comes during the setup leaves Ctrl-C turned off
                signal.signal(signal.SIGINT, handler)
            raise KeyboardInterrupt from None
        if not trainer.received_sigterm:
            raise
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)
