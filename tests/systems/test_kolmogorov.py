import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import resample

import skda
from skda.systems import kolmogorov_flow


def run(start, times, **options):
    model = kolmogorov_flow(start.shape[-1], initial=skda.Gaussian(start), **options)
    return model.simulate(times, random_state=0)["truth"].values


def mesh(size):
    return np.meshgrid(*[2 * np.pi * np.arange(size) / size] * 2)


def test_taylor_green_vortices_decay_exactly_while_a_mean_flow_carries_them():
    x, y = mesh(32)
    vortices = np.stack([np.sin(2 * x) * np.cos(2 * y), -np.cos(2 * x) * np.sin(2 * y)])
    wind = np.array([np.pi / 4, 0])[:, None, None]
    end = run(vortices + wind, [1.0], reynolds=20.0, forcing=0.0, drag=0.0)[0]
    assert_allclose(end, np.roll(vortices, 4, -1) * np.exp(-8 / 20) + wind, atol=1e-5)


def test_a_viscous_flow_settles_on_the_laminar_solution():
    start = 0.1 * np.random.default_rng(0).standard_normal((2, 16, 16))
    end = run(start - start.mean((1, 2), keepdims=True), [20.0], reynolds=2.0)[0]
    assert_allclose(end, [np.sin(4 * mesh(16)[1]) / (16 / 2 + 0.1), np.zeros((16, 16))], atol=1e-4)


def test_turbulence_is_divergence_free_and_agrees_with_twice_the_resolution():
    start = kolmogorov_flow(reynolds=200.0).simulate([8.0], random_state=0)["truth"].values[0]
    coarse = run(start, [0.2, 0.4, 0.6], reynolds=200.0)
    fine = run(resample(resample(start, 128, axis=1), 128, axis=2), [0.2, 0.4, 0.6], reynolds=200.0)
    assert np.std(coarse - fine[..., ::2, ::2]) < 0.05 * np.std(coarse - start)
    k, modes = np.fft.fftfreq(64, 1 / 64), np.fft.fft2(coarse, norm="forward")
    assert abs(k * modes[:, 0] + k[:, None] * modes[:, 1]).max() < 1e-12


def test_each_member_has_its_own_reynolds_number_and_blocks_have_places():
    model = kolmogorov_flow(32, reynolds=st.uniform(10, 190))
    start = torch.tensor(model.initial.values[:1]).expand(2, -1, -1, -1)
    p = {"reynolds": [10.0, 200.0], "forcing": [1.0, 1.0], "drag": [0.1, 0.1]}
    both = model.dynamics.step(start, {name: start.new_tensor(v) for name, v in p.items()})
    assert_allclose(both[1], run(start[0].numpy(), [0.2], reynolds=200.0)[0], atol=1e-12)
    y = np.full((1, 2, 8, 8), np.nan)
    y[0, 1, 2, 5] = 1.0
    est = skda.AugmentedEnKF(
        model.set_params(t0=None), n_members=256, localization_radius=0.8, random_state=0
    )
    moved = abs(est.fit(y).state_ - model.initial.mean("member")).sum("component") > 1e-9
    assert_allclose(np.argwhere(moved.values).mean(0), [9.5, 21.5], atol=1.0)


@pytest.mark.parametrize("store", ["zarr", "netcdf"])
@pytest.mark.slow
def test_a_field_prior_reads_lazily_and_interpolates_like_the_kalman_smoother(
    store, tmp_path, monkeypatch
):
    coords = {"north": np.arange(12.0), "east": np.arange(16.0)}
    spatial = skda.SpatialCovariance(1.0, 2.0)
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x, noise_cov=spatial),
        skda.Sensor(noise_std=0.3),
        skda.Gaussian(xr.DataArray(np.zeros((12, 16)), coords), cov=spatial),
        periodic=True,
    )
    data, path = model.simulate(range(1500), random_state=0), tmp_path / "runs"
    data[["truth"]].to_zarr(path, consolidated=False) if store == "zarr" else data[
        ["truth"]
    ].to_netcdf(path)
    monkeypatch.setattr("skda.diffusion._trajectories._BLOCK_ENTRIES", 50_000)
    monkeypatch.setattr("skda.diffusion._learning._STATISTICS_ENTRIES", 200_000)
    options = (
        {"engine": "zarr", "consolidated": False} if store == "zarr" else {"engine": "netcdf4"}
    )
    with xr.open_dataset(path, **options) as runs:
        prior = skda.TrajectoryPrior(
            1, widths=(8, 8), periodic=True, n_train_steps=10, learning_rate=1e-4, random_state=0
        ).fit(runs)
        assert not runs["truth"].variable._in_memory
    y = data["y"][:1, ::3, ::4]
    mean, std = skda.KalmanFilter(model).fit(y).predict(return_std=True)
    found = skda.ScoreBasedDA(model, prior=prior, n_members=200, random_state=0).fit(y).analysis_
    assert abs((found["state"] - mean) / std).mean() < 0.2
    assert (found["state_std"] / std).mean() == pytest.approx(1, abs=0.15)
