"""Derivatives are right, or refused."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import NEURAL, SMOOTHERS, every_estimator, over
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import random_walk, small_run

import skda


def slope_of_step(step, x, std=1.0, **options):
    """The size of the derivative that the Kalman filter carried its spread with."""
    model = skda.StateSpaceModel(
        skda.Map(step), skda.Sensor(noise_std=1.0), skda.Gaussian([x], std=std), **options
    )
    return (
        skda.KalmanFilter(model, method="extended").fit([np.nan] * 2).covariance_.item() ** 0.5
        / std
    )


def slope_of_sensor(operator, x, std=1.0, pointwise=False, **options):
    """The same for a sensor, from the variance that a reading leaves."""
    sensor = skda.Sensor(operator, noise_std=std, pointwise=pointwise)
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x), sensor, skda.Gaussian([x], std=std), **options
    )
    return (
        std**2 / skda.KalmanFilter(model, method="extended").fit([0.0]).covariance_.item() - 1
    ) ** 0.5


SLOPES = [slope_of_step, slope_of_sensor, partial(slope_of_sensor, pointwise=True)]


def box(function):
    return skda.black_box(lambda x, p: function(x))


def guarded(x, p):
    safe = torch.where(x == 0, 1.0, x)
    return torch.where(x == 0, 0.0, (1 - safe.cos()) / safe)


HIDDEN = {
    "no_grad": torch.no_grad()(lambda x, p: 2 * x.sin()),
    "inference_mode": torch.inference_mode()(lambda x, p: 2 * x.sin()),
    "detach": lambda x, p: 2 * x.detach().sin(),
    "half detached": lambda x, p: x.sin() + x.detach().sin(),
    "numpy": skda.batched(lambda x, p: torch.from_numpy(2 * np.sin(x.detach().cpu().numpy()))),
    "numpy, undetached": skda.batched(lambda x, p: torch.from_numpy(2 * np.sin(x.cpu().numpy()))),
    "spoilt by a write": lambda x, p: (1j * x).exp().imag.exp().log_().mul_(2),
    "NaN branch": lambda x, p: torch.where(x < 50, 2 * x.sin(), (x - 50).sqrt()),
}


@pytest.mark.parametrize("slope", SLOPES)
@pytest.mark.parametrize("name", HIDDEN)
def test_the_kalman_filter_finds_a_derivative_that_autograd_misses(name, slope):
    assert slope(HIDDEN[name], 0.4) == pytest.approx(2 * np.cos(0.4), rel=1e-6)


@pytest.mark.parametrize("slope", SLOPES)
@pytest.mark.parametrize(
    ("function", "x", "std", "right", "tolerance"),
    [
        (guarded, 0.0, 0.1, 0.5, 1e-5),
        (lambda x, p: torch.where(x.abs() < 1e-8, x / 2, (1 - x.cos()) / x), 0.0, 0.1, 0.5, 1e-5),
        (lambda x, p: x.clamp(min=0), 0.0, 1.0, 1, 1e-12),
        (lambda x, p: x + (x.round() - x).detach(), 0.3, 0.01, 1, 1e-12),
        (lambda x, p: (3 * x.float()).sin(), 0.1, 1e-3, 3 * np.cos(0.3), 1e-6),
        (box(np.exp), 0.0, 1.0, 1, 1e-7),
        (box(np.exp), 1e-30, 1.0, 1, 1e-7),
        (box(np.arctan), 1.0, 1e6, 0.5, 1e-5),
        (box(lambda x: x**3), 1.0, 1e6, 3, 1e-5),
        (box(lambda x: np.sin(x - 1e6)), 1e6, 0.1, 1, 1e-5),
        (box(lambda x: 1e6 + 2 * x), 0.0, 1e-3, 2, 1e-3),
        (box(lambda x: (2.1 * x).astype(np.float32)), 300.0, 0.1, 2.1, 0.01),
        (box(lambda x: np.round(2.1 * x, 3)), 1.0, 1.0, 2.1, 0.02),
        (box(lambda x: x % 360), 0.0, 1.0, 1, 1e-6),
        (box(np.sqrt), 1e-6, 1.0, 500, 1e-3),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_derivatives_at_awkward_points(slope, function, x, std, right, tolerance):
    assert slope(function, x, std) == pytest.approx(right, rel=tolerance)


@given(hs.floats(-3, 3), hs.integers(-6, 6), hs.integers(-4, 4))
def test_differences_do_not_depend_on_units_or_on_the_spread(x, unit, vagueness):
    scale = 10.0**unit
    step = box(lambda z: scale * (z / scale + np.sin(z / scale) / 2))
    found = slope_of_step(step, scale * x, scale * 10.0**vagueness)
    assert found == pytest.approx(1 + np.cos(x) / 2, rel=1e-4)


@pytest.mark.parametrize("slope", SLOPES)
@pytest.mark.parametrize("x", [0.0, 1.0])
@pytest.mark.parametrize("declare", [lambda f: f, skda.black_box])
def test_a_derivative_on_a_bound_is_taken_from_inside(slope, x, declare):
    assert slope(declare(lambda x, p: 2 * x + x**2), x, bounds=(0, 1)) == pytest.approx(
        2 + 2 * x, rel=1e-4
    )


@pytest.mark.parametrize("slope", SLOPES)
def test_a_point_with_no_derivative_is_refused(slope):
    with pytest.raises(FloatingPointError, match="derivative"):
        slope(lambda x, p: (-(x**2)).sqrt(), 0.0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_drift_under_no_grad_is_noticed_however_short_the_step(dtype):
    dynamics = skda.SDE(torch.no_grad()(lambda x, p: -x), dt=1e-3, scheme="euler")
    model = skda.StateSpaceModel(dynamics, skda.Sensor(noise_std=1), skda.Gaussian([0.0], std=1.0))
    est = skda.KalmanFilter(model, dtype=dtype).fit({"time": [0, 0.1], "y": [np.nan] * 2})
    assert est.covariance_.item() == pytest.approx(np.exp(-0.2), rel=1e-3)


@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize("name", [*HIDDEN, "single precision"])
def test_the_score_filter_finds_such_a_derivative_too(name, pointwise):
    def run(operator):
        sensor = skda.Sensor(operator, noise_std=0.2, pointwise=pointwise)
        model = random_walk(sensor=sensor).set_params(initial__std=0.3)
        return skda.EnsembleScoreFilter(model, random_state=0).fit([0.5, -0.4]).analysis_

    found = run(HIDDEN.get(name, box(lambda x: np.float32(2 * np.sin(x)))))
    for key, right in run(lambda x, p: 2 * x.sin())[["state", "state_std"]].items():
        assert_allclose(found[key], right, atol=0.01)


@pytest.mark.parametrize("pointwise", [False, True])
def test_the_score_filter_takes_a_log_prob_without_a_gradient(pointwise):
    def run(wrap):
        sensor = skda.Sensor(log_prob=wrap(lambda y, x, p: -2 * (y - x) ** 2), pointwise=pointwise)
        est = skda.EnsembleScoreFilter(random_walk(sensor=sensor), n_members=2000, random_state=0)
        return est.fit([[1.0, -1.0]]).predict(return_std=True)

    assert_allclose(run(torch.no_grad()), [[0.8, -0.8], [0.2**0.5] * 2], atol=0.03)


@pytest.mark.parametrize("make", [skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter])
def test_a_sensor_under_no_grad_still_has_its_place(make):
    sensor = skda.Sensor(torch.no_grad()(lambda x, p: 2 * x[10]), noise_std=0.1)
    model = random_walk(sensor=sensor).set_params(initial=skda.Gaussian(np.zeros(30), std=1.0))
    est = make(model, localization_radius=2, inflation=1.0, random_state=0).fit([2.0])
    assert np.flatnonzero(abs(est.state_) > 1e-9).tolist() == [9, 10, 11]


@over(NEURAL, SMOOTHERS, {"samples": partial(skda.EnsembleScoreFilter, prior_score="samples")})
def test_methods_that_need_the_gradient_refuse_a_sensor_without_one(make):
    with pytest.raises(ValueError, match="derivative of sensor 'y'"):
        make(random_walk(sensor=skda.Sensor(HIDDEN["half detached"], 0.5))).fit(np.zeros((3, 2)))


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_the_callers_gradient_mode_changes_nothing(make, mode, tmp_path):
    def run():
        weight = torch.tensor([0.9, 0.8], dtype=torch.float64)
        model, data = small_run()
        model.set_params(dynamics__step=lambda x, p: weight * x)
        if not isinstance(make(model), skda.DirectFilter):
            model.set_params(sensors__y__operator=lambda x, p: weight * x.tanh())
        est = make(model).fit(data[:2])
        est.save(tmp_path / "run")
        est = skda.load(tmp_path / "run", est.model).partial_fit(data[2])
        return xr.merge([est.analysis_, est.sample(2).drop_vars("time").rename("draws")])

    expected = run()
    with mode():
        xr.testing.assert_allclose(run(), expected, atol=1e-6)  # float32 may differ in its last bit


def test_the_direct_filter_carries_its_spread_through_a_single_precision_simulator():
    def run(precision):
        step = skda.black_box(lambda x, p: (300 + p["a"] * (x - 300)).astype(precision))
        model = skda.StateSpaceModel(
            skda.Map(step, noise_std=1.0),
            skda.Sensor(noise_std=0.3),
            skda.Gaussian([300.0], std=1.0),
            {"a": st.uniform(0, 1)},
        )
        y = 300 + np.sin(np.arange(10.0))
        return skda.DirectFilter(model, n_particles=50, random_state=0).fit(y).log_likelihood_

    assert run(np.float32) == pytest.approx(run(np.float64), abs=0.01)
