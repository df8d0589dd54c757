"""``log_likelihood``: its value, and its gradient against differences and the exact one."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import FILTERS, NEURAL, SMOOTHERS, calls_of, over
from numpy.testing import assert_allclose
from references import random_walk, small_run
from sklearn.base import clone

import skda
from skda.base._step import Stepper

ENKF = partial(skda.EnsembleKalmanFilter, n_members=8)
SCORE = partial(skda.EnsembleScoreFilter, n_members=8)
SMOOTH = {
    "kalman": skda.KalmanFilter,
    "inflated kalman": partial(skda.KalmanFilter, inflation=1.1),
    "extended kalman": partial(skda.KalmanFilter, method="extended"),
    "sqrt": ENKF,
    "many members": partial(ENKF, n_members=30),
    "few members": partial(ENKF, n_members=3),
    "perturbed": partial(ENKF, method="perturbed", inflation=1.05),
    "letkf": partial(ENKF, localization_radius=3.0),
    "automatic radius": partial(ENKF, localization_radius="auto"),
    "score": SCORE,
    "diagonal": partial(SCORE, prior_score="diagonal"),
}


def assert_gradient(est, data, values, rtol=1e-4, step=1e-6):
    def at(**changed):
        return skda.log_likelihood(est, data, values | changed)

    tensors = {
        n: torch.tensor(v, dtype=torch.float64, requires_grad=True) for n, v in values.items()
    }
    at(**tensors).backward()
    for name, tensor in tensors.items():
        nudges = step * torch.eye(tensor.numel(), dtype=torch.float64).view(-1, *tensor.shape)
        centre = tensor.detach()
        rises = [at(**{name: centre + d}) - at(**{name: centre - d}) for d in nudges]
        assert abs(torch.stack(rises)).max() > 1e-3 * step
        assert_allclose(
            tensor.grad.flatten(), torch.stack(rises).cpu() / (2 * step), rtol=rtol, atol=1e-6
        )


def test_the_value_alone_takes_the_linear_scan():
    model = random_walk(lambda x, p: p["level"], params={"level": 1.0})
    y, est = np.sin(np.arange(200.0)).reshape(-1, 2), skda.KalmanFilter(model)
    with torch.no_grad(), calls_of(Stepper, "step") as steps:
        found = skda.log_likelihood(est, y, {"level": 0.5})
    assert not steps
    assert_allclose(found.item(), skda.log_likelihood(est, y, {"level": 0.5}).item(), rtol=1e-12)


def waves(size=6, **options):
    def drift(x, p):
        return p["speed"] * (x.roll(1) - x.roll(-1)).sin() - 0.3 * x

    model = skda.StateSpaceModel(
        skda.SDE(drift, noise_std=lambda x, p: p["level"], dt=0.25),
        {"y": skda.Sensor(lambda x, p: (p["gain"] * x).atan(), noise_std=0.2, pointwise=True)},
        skda.Gaussian(np.sin(np.arange(size)), std=0.5),
        params={"speed": 1.0, "level": 0.3, "gain": 1.2},
        periodic=True,
        t0=0,
    ).set_params(**options)
    data = model.simulate(xr.Dataset(coords={"time": [0.5, 1, 1.25, 2], "region": range(3)}), 0)
    data["y"] = data["y"].where(np.random.default_rng(0).random(data["y"].shape) > 0.2)
    return model, data


@over(SMOOTH)
def test_gradients_equal_differences_on_a_nonlinear_model(make):
    model, data = waves()
    assert_gradient(make(model), data, {"speed": 0.8, "level": 0.4, "gain": 1.1})


@pytest.mark.slow
@over(SMOOTH, without=["inflated kalman", "few members", "perturbed"])
def test_each_series_may_have_its_own_value(make):
    model, data = waves(independent="region")
    assert_gradient(make(model), data, {"speed": [0.8, 1.0, 1.3], "level": 0.4})


def test_the_gradient_holds_for_many_small_matrices():
    model = clone(waves(2)[0]).set_params(independent="region")
    data = model.simulate(xr.Dataset(coords={"time": [0.5, 1], "region": range(150)}), 0)
    assert_gradient(skda.KalmanFilter(model), data, {"level": 0.4, "gain": 1.1})


@pytest.mark.slow
@over({"letkf": SMOOTH["letkf"], "score": partial(SCORE, localization_radius=4.0)})
def test_gradients_pass_through_columns_and_polynomials(make):
    model, data = waves(3100, sensors__y__operator=lambda x, p: p["gain"] * x)
    assert_gradient(
        make(model), data.isel(time=[0, 1]), {"gain": 1.1, "level": 0.4}, rtol=2e-3, step=1e-5
    )


@pytest.mark.slow
@over(SMOOTH, without=["few members", "many members"])
@pytest.mark.parametrize("n_seen", [1, 4, 12])
def test_gradients_hold_where_eigenvalues_repeat(make, n_seen):
    """Orthogonal members of equal length, and sensors that all count alike."""
    frame = np.linalg.qr(np.column_stack([np.ones(8), np.eye(8)[:, :4]]))[0][:, 1:]
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["scale"] * x),
        {"y": skda.Sensor(lambda x, p: x.repeat(3)[:n_seen], noise_std=1.0)},
        xr.DataArray(3 * frame, dims=("member", "cell")),
        params={"scale": np.ones(4)},
        t0=0,
    )
    assert_gradient(make(model), model.simulate([1, 2, 3], 0), {"scale": [1.0] * 4})


@over(SMOOTH, without=["few members"])
def test_gradients_hold_where_part_of_the_state_has_no_spread(make):
    def step(x, p):  # the second entry is known exactly, and the third a copy of the first
        first = p["memory"] * x[0].tanh() + x[3]
        return torch.stack([first, x[1] + p["memory"], 2 * first, 0.5 * x[3]])

    model = skda.StateSpaceModel(
        skda.Map(step, noise_std=[0, 0, 0, 0.5]),
        {"y": skda.Sensor(noise_std=0.5)},
        skda.Gaussian([0.5, 0.0, 0.0, 0.0]),
        params={"memory": 0.7},
    )
    assert_gradient(make(model), model.simulate(range(5), 0), {"memory": 0.6})


@over({"score": SCORE, "diagonal": SMOOTH["diagonal"]})
def test_gradients_pass_through_a_shock_and_a_log_prob(make):
    model, data = waves(sensors__y__operator=lambda x, p: p["gain"] * x)
    data["y"][2:] += 4
    assert make(model).fit(data).analysis_["shocked"].any()
    assert_gradient(make(model), data, {"speed": 0.8, "gain": 1.1})

    def scaled(y, x, p):
        return -(((y - x) / p["gain"]) ** 2) / 2 - p["gain"].log()

    model.set_params(sensors={"y": skda.Sensor(log_prob=scaled, pointwise=True)})
    assert_gradient(make(model), data, {"speed": 0.8, "gain": 1.1}, rtol=5e-3, step=1e-3)


def autoregression():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["memory"] * x, noise_std=lambda x, p: p["level"]),
        {"y": skda.Sensor(lambda x, p: p["gain"] * x, noise_std=0.5)},
        skda.Gaussian([0.0], std=1.0),
        params={"memory": st.uniform(0, 1), "level": 1.0, "gain": 1.0},
    )
    return model, model.simulate(range(15), 3, {"memory": 0.9})["y"]


def gradient(est, data, values):
    tensors = {
        n: torch.tensor(v, dtype=torch.float64, requires_grad=True) for n, v in values.items()
    }
    return torch.stack(
        torch.autograd.grad(skda.log_likelihood(est, data, tensors), tensors.values())
    )


VALUES = {"memory": 0.6, "level": 0.8, "gain": 1.1}


def test_the_kalman_gradient_is_that_of_the_joint_density():
    model, y = autoregression()
    theta = torch.tensor(list(VALUES.values()), dtype=torch.float64, requires_grad=True)
    lags = torch.arange(15)[:, None] - torch.arange(15)
    mixing = (theta[0] ** lags.abs()).tril() * torch.cat([torch.ones(1), theta[1].expand(14)])
    covariance = theta[2] ** 2 * mixing @ mixing.T + 0.25 * torch.eye(15)
    density = torch.distributions.MultivariateNormal(torch.zeros(15).double(), covariance)
    (exact,) = torch.autograd.grad(density.log_prob(torch.tensor(y.values[:, 0])), theta)
    assert_allclose(gradient(skda.KalmanFilter(model), y, VALUES), exact, rtol=1e-9)


@pytest.mark.slow
def test_the_particle_gradient_is_the_exact_one_on_average():
    model, y = autoregression()
    values = {"memory": 0.75, "level": 1.5, "gain": 1.1}
    exact, n = gradient(skda.KalmanFilter(model), y, values), 400
    est = skda.BootstrapParticleFilter(model, n_particles=2000, random_state=0)
    copies = {name: [value] * n for name, value in values.items()}
    found = gradient(est.set_params(model__independent="copy"), y.expand_dims(copy=n), copies)
    error = found.std(1) / n**0.5
    assert (error < 0.05 * exact.abs()).all()
    assert (abs(found.mean(1) - exact) < 4 * error).all()


class Linear(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor([[0.5, 0.25], [0.0, 0.75]]))

    def forward(self, x, p):
        return self.weight @ x


@over(SMOOTH, {"bootstrap": FILTERS["bootstrap"]})
def test_gradients_reach_a_module_and_fit_keeps_no_graph(make):
    model, y = small_run()
    network, matrix = Linear(), Linear().weight.detach().double().requires_grad_()
    est = make(model.set_params(sensors__y__noise_std=1.0, dynamics__step=network))
    skda.log_likelihood(est, y).backward()
    plain = clone(model).set_params(dynamics__step=lambda x, p: p["A"] @ x, params={"A": matrix})
    skda.log_likelihood(make(plain), y).backward()
    assert matrix.grad.abs().min() > 1e-4
    assert_allclose(network.weight.grad, matrix.grad, rtol=1e-5, atol=1e-6)  # in float32
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        state = est.fit(y).state_
    assert state.values.dtype == float and (isinstance(est, skda.KalmanFilter) or not saved)


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@over(FILTERS, NEURAL)
def test_the_value_is_that_of_fit_and_the_estimator_is_left_alone(make):
    model, y = small_run()
    est = make(model)
    value = skda.log_likelihood(est, y)
    assert not value.requires_grad and not hasattr(est, "analysis_")
    assert value.item() == pytest.approx(est.fit(y).log_likelihood_, rel=1e-5)
    with torch.inference_mode():
        assert skda.log_likelihood(est.set_params(random_state=None), y[:2]).isfinite()
    assert est.analysis_.sizes["time"] == 5


def test_a_likelihood_in_float32_has_a_gradient():
    model, y = autoregression()
    exact = gradient(skda.KalmanFilter(model), y, VALUES)
    assert_allclose(
        gradient(skda.KalmanFilter(model, dtype="float32"), y, VALUES), exact, rtol=1e-3
    )


@over({"kalman": skda.KalmanFilter, "sqrt": ENKF, "bootstrap": FILTERS["bootstrap"]})
@pytest.mark.parametrize(
    "step",
    [
        skda.black_box(lambda x, p: p["memory"] * x),
        lambda x, p: p["memory"] * x.detach(),
        lambda x, p: p["memory"].item() * x,
        torch.no_grad()(lambda x, p: p["memory"] * x),
    ],
    ids=["black box", "detached state", "plain number", "no_grad"],
)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_a_function_that_loses_the_gradient_is_refused(make, step):
    model, y = autoregression()
    est = make(model.set_params(dynamics__step=step))
    with pytest.raises(ValueError, match=r"The dynamics' step.*no_grad"):
        gradient(est, y, VALUES)
    assert skda.log_likelihood(est, y, VALUES).isfinite()


def test_a_guarded_point_says_that_the_gradient_is_off():
    def step(x, p):
        return p["memory"] * torch.where(x.abs() < 1e-9, 0.0, x.sin())

    model, y = autoregression()
    model.set_params(dynamics__step=step, t0=-1)
    with pytest.warns(skda.FilterWarning, match="gradient is off"):
        gradient(skda.KalmanFilter(model), y, VALUES)


@over({n: FILTERS[n] for n in ("samples", "auxiliary", "regularized", "united", "augmented")})
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_filters_that_pass_no_gradient_say_so(make):
    model, y = autoregression()
    with pytest.raises(ValueError, match="passes no gradient"):
        gradient(make(model), y, VALUES)


def test_bad_arguments_are_named():
    model, y = autoregression()
    for params, message in [
        ({"memmory": 0.5}, "model's parameters are"),
        ({"memory": torch.ones(2)}, "has shape"),
        ({"memory": torch.tensor(np.nan)}, "finite"),
        ({}, "cannot estimate parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            skda.log_likelihood(skda.KalmanFilter(model), y, params)
    with pytest.raises(TypeError, match="needs a filter"):
        skda.log_likelihood(SMOOTHERS["sda"](random_walk()), y)


def test_a_gradient_that_is_not_finite_is_named():
    model, y = autoregression()
    model.set_params(dynamics__step=lambda x, p: (p["memory"] * (x + 2)).sqrt())
    with pytest.warns(skda.FilterWarning, match="gradient for 'memory' is not finite"):
        gradient(FILTERS["bootstrap"](model, random_state=0), y[:3] * 0, VALUES)


def test_a_parameter_at_the_end_of_its_range_has_a_gradient():
    def reported(y, x, p):
        return torch.distributions.Bernoulli(torch.ones_like(x) / p["one_in"]).log_prob(y)

    model = random_walk(sensor=skda.Sensor(log_prob=reported), params={"one_in": 2.0})
    found = gradient(FILTERS["bootstrap"](model), np.ones((3, 2)), {"one_in": 1.001})
    assert found.item() == pytest.approx(-6 / 1.001)
