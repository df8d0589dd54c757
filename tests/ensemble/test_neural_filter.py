import numpy as np
import pytest
import scipy.stats as st
import setups
import xarray as xr
from numpy.testing import assert_allclose
from references import linear_data, linear_model

import skda


@pytest.mark.slow
def test_it_matches_the_kalman_filter_and_draws_afresh(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    y = linear_data(8)
    exact = skda.KalmanFilter(linear_model()).fit(y).analysis_
    est = skda.NeuralScoreFilter(linear_model(), random_state=0).fit(y)
    assert_allclose((est.analysis_["state"] - exact["state"]) / exact["state_std"], 0, atol=0.3)
    assert_allclose(est.analysis_["state_std"], exact["state_std"], rtol=0.25)
    draws = est.sample(3000)
    assert len(np.unique(draws[:, 0])) > 2990
    assert_allclose(draws.std("sample"), exact["state_std"][-1], rtol=0.25)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_the_network_holds_a_two_mode_prior_with_the_right_weights():
    members = np.random.default_rng(0).normal(np.repeat([-2.0, 2.0], 1000), 0.3)
    initial = xr.DataArray(members[:, None], dims=("member", "x"))
    model = skda.StateSpaceModel(skda.Map(lambda x, p: x), skda.Sensor(noise_std=2.0), initial)
    draws = skda.NeuralScoreFilter(model, n_members=2000, random_state=0).fit([0.5]).sample(4000)
    odds = st.norm(2, 4.09**0.5).pdf(0.5) / st.norm(-2, 4.09**0.5).pdf(0.5)
    assert (draws > 0).mean() == pytest.approx(odds / (1 + odds), abs=0.07)
    assert (abs(draws) < 1).mean() < 0.06


def test_an_even_sensor_gives_both_modes():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x),
        skda.Sensor(lambda x, p: x**2, noise_std=0.2),
        skda.Gaussian([0.0], std=1.5),
    )
    draws = skda.NeuralScoreFilter(model, random_state=0).fit([4.0]).ensemble_
    assert (draws > 0).mean() == pytest.approx(0.5, abs=0.1)
    assert abs(draws).mean() == pytest.approx(2, abs=0.02)
    assert abs(draws).std() == pytest.approx(0.05, rel=0.25)


@pytest.mark.slow
def test_it_follows_a_switch_of_wells_within_three_steps():
    twin = setups.switching_well(0)
    result = skda.NeuralScoreFilter(twin.model, random_state=0).fit(twin.data.isel(time=slice(13)))
    assert abs(result.state_ - twin.data["truth"][12]) < 0.2


@pytest.mark.filterwarnings("ignore:.*stalled")
@pytest.mark.slow
def test_it_tracks_cubic_lorenz96_in_100_dimensions():
    twin = setups.cubic96(100, 0)
    twin.data = twin.data.isel(time=slice(18))
    error, spread = twin.run(skda.NeuralScoreFilter(twin.model, random_state=0))
    assert error < 0.16
    assert 0.8 < spread / error < 1.3


def test_the_published_damping_moves_toward_the_data():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x), skda.Sensor(noise_std=0.3), skda.Gaussian([0.0], std=1.0)
    )
    est = skda.NeuralScoreFilter(model, guidance="damped", n_train_steps=10, random_state=0)
    assert est.fit([1.0]).state_.item() == pytest.approx(0.92, abs=0.15)
    assert est.set_params(damping=lambda t: 0.0).fit([1.0]).state_.item() == pytest.approx(
        0, abs=0.15
    )
