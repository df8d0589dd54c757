"""Early stopping that ends with the best weights, also after a resume or in a spawned process."""

import copy
import math
from typing import Any

import pytorch_lightning as pl


class KeepBest(pl.Callback):
    """Stops after ``patience`` validations without a new best.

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
