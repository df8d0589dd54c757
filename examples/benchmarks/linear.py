"""The ensemble filters on generated linear Gaussian models, beside the exact filter."""

import numpy as np
import torch
import xarray as xr
from tables import header, main, over_seeds, row

import skda

DEVELOPED_ON, UNTOUCHED = range(30), range(30, 60)
N_ROWS = 30


def _ring(size, rng):
    """A field that drifts and diffuses around a ring."""
    x = np.arange(size)
    gap = np.minimum(abs(x[:, None] - x), size - abs(x[:, None] - x))
    shifted = np.roll(np.eye(size), 1, 0)
    step = rng.dirichlet([2, 2, 1]) @ np.stack([np.eye(size), shifted, shifted.T], 1)
    return rng.uniform(0.8, 1) * step, np.exp(-gap / rng.uniform(1, 6)), {"x": x}


def _plane(size, rng):
    """A smooth field that diffuses on a square."""
    side = max(round(size**0.5), 2)
    points = np.indices((side, side)).reshape(2, -1).T
    squares = np.square(points[:, None] - points).sum(-1)
    blur = np.exp(-squares / rng.uniform(0.3, 1))
    smooth = 0.98 * np.exp(-squares / 2 / rng.uniform(1, 3) ** 2) + 0.02 * np.eye(side**2)
    axes = {"north": np.arange(side), "east": np.arange(side)}
    return rng.uniform(0.8, 1) * blur / blur.sum(1, keepdims=True), smooth, axes


def _objects(size, rng):
    """The positions of some objects, and then their velocities."""
    n = max(size // 2, 1)
    return np.kron([[1, 1], [0, rng.uniform(0.8, 1)]], np.eye(n)), np.eye(2 * n), None


def _network(size, rng):
    """Each variable is driven by a few others, anywhere."""
    step = np.eye(size) + rng.normal(size=(size, size)) * (rng.random((size, size)) < 2 / size)
    return rng.uniform(0.7, 1) * step / abs(np.linalg.eigvals(step)).max(), np.eye(size), None


def _factors(size, rng):
    """A few common factors move all variables."""
    loadings = rng.normal(size=(size, rng.integers(1, 4)))
    return np.diag(rng.uniform(0.5, 1, size)), (loadings @ loadings.T + np.eye(size)) / 2, None


def generated(seed):
    """A model and its data. The seed sets its kind, size, sensors, order and units."""
    rng = np.random.default_rng([seed, 34])
    size = round(300 ** (rng.random() ** 0.5)) if seed % 10 else (1, 300, 300)[seed // 10 % 3]
    step, cov, axes = (_ring, _plane, _objects, _network, _factors)[(seed + seed // 10) % 5](
        size, rng
    )
    size, level = len(step), rng.uniform(0.1, 0.6)
    if rng.random() < 0.25:  # a static field
        step, level = np.eye(size), 0.0
    sensor = np.eye(size)[rng.permutation(size)[: max(round(rng.uniform(0.15, 1) * size), 1)]]
    if axes is None and rng.random() < 0.4:  # each value is a sum over a few variables
        sensor = sensor + rng.normal(size=sensor.shape) * (rng.random(sensor.shape) < 2 / size)
    noise_std = 10 ** rng.uniform(-2, 0.7)
    units = 10 ** rng.uniform(-3, 3, size) if rng.random() < 0.4 else np.ones(size)
    is_labelled, is_shuffled = axes is not None and rng.random() < 0.6, rng.random() < 0.5
    mean, order = np.zeros(size), rng.permutation(size) if is_shuffled else np.arange(size)
    if is_labelled:
        shape = [len(labels) for labels in axes.values()]
        axes = {dim: rng.permutation(own) if is_shuffled else own for dim, own in axes.items()}
        order = np.arange(size).reshape(shape)[np.ix_(*axes.values())].ravel()
        mean = xr.DataArray(mean.reshape(shape), axes)
    to_state = units[:, None] * np.eye(size)[order]
    from_state, cov = np.eye(size)[order].T / units, to_state @ cov @ to_state.T
    step, sensor = (torch.tensor(m @ from_state) for m in (to_state @ step, sensor))
    model = skda.StateSpaceModel(
        skda.Map(
            lambda x, p: (step @ x.flatten()).view(x.shape),
            noise_cov=level**2 * cov if level else None,
        ),
        skda.Sensor(lambda x, p: sensor @ x.flatten(), noise_std=noise_std),
        skda.Gaussian(mean, cov=cov),
        periodic=is_labelled and len(axes) == 1,
    )
    return model, model.simulate(range(N_ROWS), random_state=seed)[["y"]]


def trial(seed, make, **settings):
    """The error over the exact filter's and over the filter's own spread, in the later half.

    A squared error is its expectation given the data: the squared distance from the exact mean,
    plus the exact variance. Each variable counts in its exact standard deviations.
    """
    model, data = generated(seed)
    found, exact = (
        est.fit(data).analysis_.isel(time=slice(N_ROWS // 2, None))
        for est in (make(model, random_state=seed, **settings), skda.KalmanFilter(model))
    )
    miss = (found["state"] - exact["state"]) / exact["state_std"]
    error = float((1 + miss**2).mean()) ** 0.5
    return error, error / float(((found["state_std"] / exact["state_std"]) ** 2).mean()) ** 0.5


def exact():
    header("Filter", "Members", "Near", "Error over exact", "Error over spread")
    for make in (skda.EnsembleScoreFilter, skda.EnsembleKalmanFilter):
        for n_members in (None, 40):
            error, ratio = over_seeds(trial, UNTOUCHED, make=make, n_members=n_members).T
            near = (error <= 1.25) & (ratio >= 0.8) & (ratio <= 1.25)
            row(
                "" if n_members else f"`{make.__name__}`",
                n_members or "default",
                f"{near.sum()} of {len(near)}",
                *(f"{np.median(v):.2f} ({v.min():.2f}-{v.max():.2f})" for v in (error, ratio)),
            )


if __name__ == "__main__":
    main(exact)
