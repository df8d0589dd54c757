import signal

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import scipy.stats as st
import xarray as xr
from estimators import gaussian_prior
from numpy.testing import assert_allclose, assert_array_equal
from references import linear_data, linear_model
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import skda

with_prior = pytest.mark.xdist_group("trained prior")  # so that one worker trains it
DIRECT = {"y": skda.Sensor(lambda x, p: 2 * x[:2] + 1, noise_std=0.8)}


def stationary(sensors=None):
    model = linear_model()
    settled = skda.KalmanFilter(model).fit(np.full((200, 2), np.nan))
    model.set_params(initial=skda.Gaussian([0, 0, 0], cov=settled.covariance_))
    return model.set_params(sensors=sensors) if sensors else model


def record(model, n=24):
    y = model.simulate(range(n), random_state=1)["y"]
    y[3, 0] = y[8:11] = np.nan
    return y


def assert_smooths(est, y, mean_tolerance, std_tolerance):
    exact = skda.KalmanFilter(est.model).fit(y).smooth(y)
    assert_allclose(
        (est.analysis_["state"] - exact["state"]) / exact["state_std"], 0, atol=mean_tolerance
    )
    assert_allclose(est.analysis_["state_std"], exact["state_std"], rtol=std_tolerance)


@pytest.fixture(scope="module")
def prior():
    """With no validation, which would drop a network that has nothing to add."""
    options = {"n_train_steps": 750, "validation_fraction": 0, "random_state": 0}
    return skda.TrajectoryPrior(9, **options).fit(stationary())


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [DIRECT, None], ids=["direct", "mixing"])
def test_a_gaussian_denoiser_gives_the_kalman_smoother(sensors):
    model = stationary(sensors)
    est = skda.ScoreBasedDA(
        model, prior=gaussian_prior(9), n_members=1000, n_steps=64, random_state=0
    )
    assert_smooths(est.fit(record(model)), record(model), 0.15, 0.1)


def test_the_whole_trajectory_form_honours_the_first_state():
    model, y = linear_model(), linear_data()
    est = skda.ScoreBasedDA(
        model, prior=gaussian_prior(12), n_members=1000, n_steps=64, random_state=0
    )
    assert_smooths(est.fit(y), y, 0.15, 0.1)


@pytest.mark.slow
@with_prior
def test_a_trained_network_gives_the_kalman_smoother(prior):
    model = stationary(DIRECT)
    est = skda.ScoreBasedDA(model, prior=prior, n_members=300, n_steps=48, random_state=0)
    assert_smooths(est.fit(record(model)), record(model), 0.3 + 4 / 300**0.5, 0.25)


@pytest.mark.slow
def test_the_published_sampler_comes_close():
    model = stationary(DIRECT)
    options = {"method": "published", "n_steps": 128, "n_corrections": 2, "n_members": 200}
    est = skda.ScoreBasedDA(model, prior=gaussian_prior(9), random_state=0, **options)
    assert_smooths(est.fit(record(model)), record(model), 0.8, 0.4)


def test_streaming_revises_the_lag_and_leaves_the_rest():
    model = stationary(DIRECT)
    y = record(model)
    est = skda.ScoreBasedDA(
        model, prior=gaussian_prior(9), n_members=600, n_steps=48, lag=10, random_state=0
    )
    early = est.fit(y[:18]).analysis_["state"]
    est.partial_fit(y[18]).partial_fit(y[19:])
    assert_array_equal(est.analysis_["state"][:8], early[:8])
    assert_smooths(est, y, 0.25, 0.15)


def test_left_out_times_are_gaps_and_the_score_is_the_kalman_filters():
    model = stationary(DIRECT).set_params(dynamics__dt=1)
    y = record(model, 16).dropna("time", how="all")
    est = skda.ScoreBasedDA(
        model, prior=gaussian_prior(9), n_members=600, n_steps=48, random_state=0
    ).fit(y[:10])
    assert_smooths(est, y[:10], 0.2, 0.15)
    assert est.score(y[10:]) == pytest.approx(
        skda.KalmanFilter(model).fit(y[:10]).score(y[10:]), abs=0.1
    )


def test_a_drifting_parameter_has_the_kalman_smoothers_path():
    sensor, initial = skda.Sensor(lambda x, p: x[0], noise_std=0.3), skda.Gaussian([0.0], std=1.0)
    params = {"level": skda.RandomWalk(st.norm(0, 1), 0.2)}
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["level"] + 0 * x, noise_std=0.3), sensor, initial, params
    )
    joint = skda.Map(lambda x, p: x[[1, 1]], noise_cov=[[0.13, 0.04], [0.04, 0.04]])
    y = model.simulate(range(12), random_state=0)["y"]
    exact = (
        skda.KalmanFilter(skda.StateSpaceModel(joint, sensor, skda.Gaussian([0, 0], std=1)))
        .fit(y)
        .smooth(y)
    )
    est = skda.SelfOrganizingSDA(
        model, prior=gaussian_prior(12), n_members=500, n_steps=64, random_state=0
    ).fit(y)
    assert_allclose(est.analysis_["params"][:, 0], exact["state"][:, 1], atol=0.05)
    assert_allclose(est.analysis_["params_std"][:, 0], exact["state_std"][:, 1], rtol=0.15)


@pytest.mark.slow
def test_a_neurons_parameter_is_found_from_sparse_voltages():
    model = skda.systems.fitzhugh_nagumo(a=st.uniform(0, 1))
    data = model.simulate(0.4 * np.arange(1, 41), 0, params={"a": 0.2})
    prior = skda.TrajectoryPrior(9, dt=0.4, n_train_steps=400)
    est = skda.SelfOrganizingSDA(model, prior=prior, n_members=16, n_steps=96, random_state=0)
    assert est.fit(data.isel(time=slice(0, None, 4))).params_["a"] == pytest.approx(0.2, abs=0.1)


@pytest.mark.slow
def test_a_long_window_learns_two_wells_by_convolution_and_serves_a_longer_record(tmp_path):
    model = skda.systems.double_well(noise_std=0.5)
    prior = skda.TrajectoryPrior(25, dt=0.1, n_train_steps=300, widths=[32] * 3, random_state=0)
    prior.fit(model).save(tmp_path / "prior")
    est = skda.ScoreBasedDA(model, prior=skda.load(tmp_path / "prior"), n_steps=64, random_state=0)
    y = pd.Series(np.nan, pd.Index(0.1 * np.arange(1, 40), name="time"))
    particles = skda.BootstrapParticleFilter(model, n_particles=4000, random_state=0).fit(y)
    found, exact = (abs(own.ensemble_) for own in (est.set_params(n_members=200).fit(y), particles))
    assert est.prior_._trained.is_convolution
    assert_allclose([found.mean(), found.std()], [exact.mean(), exact.std()], atol=0.1)


@pytest.mark.slow
@with_prior
def test_a_saved_prior_is_searched_over_without_training(prior, tmp_path, monkeypatch):
    prior.save(tmp_path / "prior.skda")
    monkeypatch.setattr(pl.Trainer, "fit", None)
    model = stationary(DIRECT)
    est = skda.ScoreBasedDA(
        model, prior=skda.load(tmp_path / "prior.skda"), n_members=16, random_state=0
    )
    search = GridSearchCV(
        est, {"n_steps": [8, 16]}, cv=TimeSeriesSplit(2, test_size=2), error_score="raise"
    )
    best = search.fit(record(model)).best_estimator_
    assert best.analysis_.equals(best.set_params(prior=prior).fit(record(model)).analysis_)


@pytest.mark.slow
@with_prior
def test_a_changed_setting_does_not_keep_stale_training(prior):
    assert hasattr(clone(prior), "validation_loss_")
    assert not hasattr(clone(prior).set_params(window=5), "validation_loss_")


@pytest.mark.slow
def test_a_prior_learns_from_the_users_own_trajectories():
    model = stationary(DIRECT)
    runs = xr.concat(
        [model.simulate(range(400), seed)["truth"] for seed in range(12)], "trajectory"
    )
    prior = gaussian_prior(9, random_state=0).fit(runs.transpose("component", "time", "trajectory"))
    est = skda.ScoreBasedDA(model, prior=prior, n_members=500, n_steps=48, random_state=0)
    assert_smooths(est.fit(record(model)), record(model), 0.35, 0.2)


@pytest.mark.slow
def test_interrupted_training_resumes_exactly_and_logs(tmp_path):
    steps = []

    class Interrupt(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            steps.append(trainer.global_step)
            if len(steps) == 140:
                raise KeyboardInterrupt

    model = skda.systems.fitzhugh_nagumo()  # on which the network is kept
    options = {"dt": 0.4, "n_train_steps": 260, "batch_size": 16, "random_state": 0}
    logger = pl.loggers.CSVLogger(tmp_path / "logs")
    prior = skda.TrajectoryPrior(
        2,
        checkpoint_dir=tmp_path,
        trainer_kwargs={"callbacks": [Interrupt()], "logger": logger},
        **options,
    )
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        prior.fit(model)
    assert signal.getsignal(signal.SIGINT) is handler  # Lightning turns Ctrl-C off as it shuts down
    unbroken = skda.TrajectoryPrior(2, **options).fit(model)
    assert prior.fit(model).validation_loss_ == unbroken.validation_loss_ < 1
    assert steps[140:] == list(range(130, 260))
    assert "val_loss" in next((tmp_path / "logs").rglob("metrics.csv")).read_text()


@pytest.mark.slow
@with_prior
def test_what_does_not_fit_the_prior_is_refused(prior):
    model = skda.systems.double_well()
    with pytest.raises(ValueError, match="train a prior for this model"):
        skda.ScoreBasedDA(model, prior=prior).fit([1.0, 1.0])
    with pytest.raises(ValueError, match="not a whole number"):
        skda.ScoreBasedDA(model, prior=gaussian_prior(3, dt=0.1)).fit(
            {"time": [0.1, 0.25], "y": [1, 1]}
        )
    with pytest.raises(ValueError, match="SelfOrganizingSDA"):
        skda.ScoreBasedDA(model.set_params(params__depth=st.uniform(1, 1))).fit([1.0])
