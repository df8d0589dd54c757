"""
Emulator: learning the dynamics
===============================

Learn the dynamics from noisy, partial data alone, by following a filter's gradient.

The data is a Lorenz-96 ring, of which a random half is seen at each time with noise of sd 1. A
small network stands in for the unknown step. Short windows of the record run through an ensemble
Kalman filter as independent series, and Lightning maximizes their likelihood. The truth serves only
to judge the forecasts, on a record that training never saw.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytorch_lightning as pl
import torch
import xarray as xr
from torch import nn

import skda

SIZE, GAP, WINDOW, LEADS = 16, 0.05, 12, 10


class Emulator(nn.Module):
    """Each cell changes by a function of its two neighbours on either side, and itself."""

    def __init__(self, width=32):
        super().__init__()
        self.inner, self.outer = nn.Linear(5, 2 * width), nn.Linear(width, 1)
        self.log_noise = nn.Parameter(torch.zeros(()))
        generator = torch.Generator().manual_seed(0)
        for weight in self.inner.parameters():
            nn.init.normal_(weight, std=0.4, generator=generator)
        for weight in self.outer.parameters():  # so that it starts as persistence
            nn.init.zeros_(weight)

    def forward(self, x, p):
        nearby = torch.stack([x.roll(shift, -1) for shift in range(-2, 3)], -1)
        value, gate = self.inner(nearby / 5).chunk(2, -1)
        return x + self.outer(value * gate.tanh()).squeeze(-1)

    def noise_std(self, x, p):
        return self.log_noise.exp()


def record(length, seed):
    system = skda.systems.lorenz96(SIZE)
    data = system.simulate(GAP * np.arange(1, length + 201), seed).isel(time=slice(200, None))
    seen = np.random.default_rng(seed).random(data["y"].shape) < 0.5
    return data.assign(y=data["y"].where(seen))


def filter_of(emulator, observed, **options):
    """It starts from the data's own climate."""
    first = skda.Gaussian(np.full(SIZE, observed.mean()), std=float(observed.std()))
    dynamics = skda.Map(emulator, noise_std=emulator.noise_std)
    model = skda.StateSpaceModel(
        dynamics, skda.Sensor(noise_std=1.0), first, periodic=True, **options
    )
    return skda.EnsembleKalmanFilter(
        model, n_members=32, inflation=1.0, dtype="float32", random_state=0
    )


class Training(pl.LightningModule):
    def __init__(self, emulator, observed):
        super().__init__()
        self.emulator, self.losses = emulator, []
        self.filter = filter_of(emulator, observed, independent="window")

    def training_step(self, windows, _):
        self.filter.set_params(random_state=self.global_step)
        data = xr.DataArray(windows.cpu().numpy(), dims=("window", "time", "component"))
        loss = -skda.log_likelihood(self.filter, data) / int(data.count())
        self.losses.append(loss.item())
        return loss

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.03)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def train(emulator, observed, n_steps):
    windows = torch.tensor(observed.values).unfold(0, WINDOW, 1).mT
    shuffling = torch.Generator().manual_seed(0)
    batches = torch.utils.data.DataLoader(windows, 12, shuffle=True, generator=shuffling)
    trainer = pl.Trainer(
        max_steps=n_steps,
        gradient_clip_val=1.0,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
    )
    training = Training(emulator, observed)
    trainer.fit(training, batches)
    return training.losses


def forecast_errors(est, data):
    """The RMSE by lead, of forecasts from the filter's own estimates at every 20th time."""
    errors = []
    for end in range(20, data.sizes["time"] - LEADS, 20):
        est.partial_fit(data["y"][end - 20 : end])
        truth = data["truth"][end : end + LEADS]
        errors.append(skda.metrics.rmse(est.forecast(truth["time"])["state"], truth, "component"))
    return np.mean(errors, 0)


def run(n_steps=300, length=1000):
    """The losses, and the forecast errors by name."""
    observed, unseen, emulator = (
        record(length, seed=0)["y"],
        record(length // 2, seed=1),
        Emulator(),
    )
    errors = {"untrained": forecast_errors(filter_of(emulator, observed), unseen)}
    losses = train(emulator, observed, n_steps)
    errors["trained"] = forecast_errors(filter_of(emulator, observed), unseen)
    exact = filter_of(emulator, observed).set_params(inflation="auto")
    exact.set_params(
        model__dynamics=skda.systems.lorenz96(SIZE).dynamics,
        model__params=skda.systems.lorenz96(SIZE).params,
    )
    errors["true equations"] = forecast_errors(exact, unseen)
    return losses, errors


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--length", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    losses, errors = run(options.steps, options.length)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    left.plot(losses)
    left.set(xlabel="training step", ylabel="minus the log density of a value")
    print("Forecast RMSE at leads of 1, 4 and 10 steps")
    for name, by_lead in errors.items():
        print(f"  {name:15}", *(f"{by_lead[k]:.2f}" for k in (0, 3, 9)))
        right.plot(range(1, LEADS + 1), by_lead, label=name)
    right.set(xlabel="lead, in steps of 0.05", ylabel="forecast RMSE", ylim=0)
    right.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "neural_emulator.png", dpi=100)
    plt.close(figure)


if __name__ == "__main__":
    main()
