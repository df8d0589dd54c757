"""The automatic radius and inflation sample a grid, and must not see how it is stored."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import skda

STORAGES = {
    "flipped": lambda data, y, x: data.isel({y: slice(None, None, -1), "depth": [1, 0]}),
    "transposed": lambda data, y, x: data.transpose("member", x, y, "depth"),
    "other variable first": lambda data, y, x: data[["salt", "temp"]],
}


def fields(n, y, x):
    """A truth, and an ensemble whose correlations are longer in salt."""
    noise = np.random.default_rng(n).normal(size=(2, 13, 2, n, n))
    smooth = [gaussian_filter(own, (0, 0.7, k, k)) for k, own in enumerate(noise, 1)]
    data = xr.Dataset(
        {
            name: (("member", "depth", y, x), own / own.std())
            for name, own in zip(("temp", "salt"), smooth, strict=True)
        },
        {"depth": [5.0, 20.0], y: np.arange(n) + 0.5, x: np.arange(n) + 0.5},
    )
    return data.isel(member=0), data.isel(member=slice(1, None))


@pytest.mark.parametrize("names", [("lat", "lon"), ("y", "x")], ids=["sphere", "flat"])
@pytest.mark.parametrize("n", [6, 14])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("kind", [skda.EnsembleScoreFilter, skda.EnsembleKalmanFilter])
def test_a_grid_gives_one_analysis_however_it_is_stored(kind, storage, n, names):
    truth, ensemble = fields(n, *names)
    sensors = {name: skda.Sensor(noise_std=0.5) for name in truth}

    def results(own):
        model = skda.StateSpaceModel(None, sensors, own)
        est = kind(model, n_members=12, localization_radius="auto", random_state=0)
        analysis = est.analyze(own, truth)
        return analysis.mean("member"), analysis.std("member"), est.fit(truth).log_likelihood_

    *moments, log_likelihood = results(ensemble)
    *others, other_log_likelihood = results(STORAGES[storage](ensemble, *names))
    assert other_log_likelihood == pytest.approx(log_likelihood, rel=1e-9)
    for one, other in zip(moments, others, strict=True):
        assert float(abs(one - other).to_dataarray().max()) < 1e-9


@pytest.mark.parametrize(("top", "offset"), [(90, 0), (85, 0.1)], ids=["poles", "inexact labels"])
def test_a_globe_has_one_likelihood_in_either_range_of_longitudes(top, offset):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(13, 19, 36)), (0, 1.5, 1.5))
    coords = {"lat": np.linspace(-top, top, 19), "lon": np.arange(0, 360, 10) + offset}
    east = xr.DataArray(noise / noise.std(), coords, ("member", "lat", "lon"))
    both = east.assign_coords(lon=(east["lon"] + 180) % 360 - 180)

    def log_likelihood(own):
        model = skda.StateSpaceModel(None, skda.Sensor(noise_std=0.5), own[1:])
        est = skda.EnsembleKalmanFilter(model, localization_radius=3000)
        return est.fit(own[0]).log_likelihood_

    for other in (both, both.sortby("lon")):
        assert log_likelihood(other) == pytest.approx(log_likelihood(east), rel=1e-9)
