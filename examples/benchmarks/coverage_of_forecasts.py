"""How often intervals for future observations cover, over 200 simulated records."""

import warnings
from functools import partial

import numpy as np
import torch
import xarray as xr
from tables import header, main, row

import skda

N_RECORDS, N_FITTED, N_AHEAD, N_DRAWS = 200, 30, 8, 1000


def wandering(sensor):
    """The log of a level that wanders around 20."""
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: 3 + 0.8 * (x - 3), noise_std=0.3),
        sensor,
        skda.Gaussian(3.0, std=0.5),
        independent="record",
    )


def gaussian():
    return wandering(skda.Sensor(noise_std=0.3))


def count():
    return wandering(skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(x.exp())))


def proportional():
    return wandering(skda.Sensor(lambda x, p: x.exp(), noise_std=lambda x, p: 0.2 * x.exp()))


ENSEMBLES = [skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter]
CASES = {
    "Gaussian": (gaussian, [skda.KalmanFilter, *ENSEMBLES, skda.BootstrapParticleFilter]),
    "count": (count, [skda.BootstrapParticleFilter, skda.KalmanFilter, *ENSEMBLES]),
    "proportional": (proportional, [skda.BootstrapParticleFilter, skda.KalmanFilter, *ENSEMBLES]),
}


def covered(model, make, seed=0, leads=slice(None)):
    """The shares of the values that the 50% and the 90% intervals hold.

    A count on an end of its interval is shared between inside and outside, by a uniform jitter.
    """
    labels = xr.Dataset(coords={"time": range(N_FITTED + N_AHEAD), "record": range(N_RECORDS)})
    y = model.simulate(labels, random_state=seed)["y"]
    with warnings.catch_warnings():  # a rare value leaves few particles in one record
        warnings.simplefilter("ignore", skda.FilterWarning)
        est = make(model, random_state=seed).fit(y[:N_FITTED])
    drawn, y = est.simulate(y["time"][N_FITTED:], N_DRAWS)["y"], y[N_FITTED:][leads]
    if (y % 1 == 0).all():
        jitter = partial(np.random.default_rng(seed).uniform, -0.5, 0.5)
        drawn, y = drawn + jitter(drawn.shape), y + jitter(y.shape)
    return [skda.metrics.coverage(drawn, y, level=level).item() for level in (0.5, 0.9)]


def intervals():
    makers = [skda.BootstrapParticleFilter, skda.KalmanFilter, *ENSEMBLES]
    header("Sensor", "Bootstrap", "Kalman", "Ensemble Kalman", "Ensemble score")
    for label, model in {
        "Gaussian": gaussian,
        "Poisson counts near 20": count,
        "an error of a fifth of the value": proportional,
    }.items():
        row(label, *("{:.1%}, {:.1%}".format(*covered(model(), make)) for make in makers))


if __name__ == "__main__":
    main(intervals)
