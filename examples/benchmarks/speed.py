"""Speed, as ratios of runs made one after the other on the same cores."""

import math
import time
from functools import partial

import numpy as np
import setups
import torch
from tables import header, main, row

import skda


def seconds(function, repeats=1):
    """The median wall time."""
    laps = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        laps.append(time.perf_counter() - start)
    return float(np.median(laps))


def published_analysis(members, y, noise_std, n_steps=500):
    """The reverse SDE of Bao, Zhang and Zhang (2024), with arctan's derivative written by hand."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(members.shape, generator=generator, dtype=members.dtype)
    x = (x - x.mean(0)) / x.std(0)
    dt = 1 / n_steps
    for k in range(n_steps):
        t = 1 - k * dt
        alpha, variance = 1 - 0.5 * t, 0.025 + 0.975 * t
        drift = -0.5 / alpha
        diffusion = 0.975 - 2 * drift * variance
        likelihood = (y - torch.atan(x)) / noise_std**2 / (1 + x**2)
        score = (-(x - alpha * members) / variance + (1 - t) * likelihood).clamp(-1000, 1000)
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype)
        x = x - dt * (drift * x - diffusion * score) + math.sqrt(diffusion * dt) * noise
    return x


def diagonal(size=100_000):
    """Our side is a whole ``partial_fit`` of a random walk with no noise, diagnostics included."""
    header("dtype", "published loop, s", "diagonal, s", "ratio")
    rng = np.random.default_rng(0)
    truth = rng.normal(2, 3, size)
    mean = truth + 0.3 * rng.standard_normal(size)
    sensor = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.05, pointwise=True)
    model = skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, skda.Gaussian(mean, std=0.3))
    for dtype in ("float32", "float64"):
        data = np.arctan(truth) + 0.05 * rng.standard_normal((12, size))
        est = skda.EnsembleScoreFilter(model, n_members=20, prior_score="diagonal", dtype=dtype)
        members = torch.tensor(est.fit(data[:1]).ensemble_.values)
        rows = iter(data[1:])
        ours = seconds(lambda est=est, rows=rows: est.partial_fit(next(rows)), 11)
        y = members.new_tensor(data[1])
        theirs = seconds(lambda members=members, y=y: published_analysis(members, y, 0.05))
        row(dtype, f"{theirs:.1f}", f"{ours:.3f}", f"{theirs / ours:.0f}")


def rao_blackwell():
    twin = setups.rb63(0, end=2.0)
    times = [
        seconds(partial(make(twin.model, n_particles=20_000, random_state=0).fit, twin.data), 3)
        for make in (skda.BootstrapParticleFilter, skda.RaoBlackwellizedParticleFilter)
    ]
    header("bootstrap, s", "Rao-Blackwellized, s", "ratio")
    row(*(f"{value:.2f}" for value in (*times, times[1] / times[0])))


if __name__ == "__main__":
    main(diagonal, rao_blackwell)
