"""A user's function means what it means in plain torch."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import FILTERS, NEURAL, over
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import random_walk, small_run

import skda

MATRIX = np.array([[0.5, 0.25], [-0.75, 1.0]])
SINGLE, DOUBLE = torch.tensor(MATRIX, dtype=torch.float32), torch.tensor(MATRIX)


def filled_by_index(x, p):
    matrix = torch.zeros(2, 2)
    matrix[0, 1] = 1.0
    matrix[1, 0] = -p["k"]
    return matrix @ x


def filled_through_views(x, p):
    matrix = torch.eye(2)
    row = matrix[0]
    row[1] = p["k"]
    matrix.diagonal().mul_(0.5)
    matrix.view(-1)[2] += 2
    return matrix @ x


def result_filled_in(x, p):
    result = torch.empty(2)
    result[0], result[1] = x[1] * p["k"], -x[0]
    return result


def copy_filled_in(x, p):
    matrix = SINGLE.clone()
    matrix[0, 0] = p["k"]
    return matrix @ x


def writes_then_converts(x, p):
    x += 1
    x[0] *= 2
    return SINGLE @ x


def writes_into_a_parameter(x, p):
    k = p["k"]
    k *= 2
    return k * x


def converts_only_later(x, p, t):
    x *= 2
    return SINGLE @ x if t > 0.5 else x


class Clocked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(SINGLE.clone())

    def forward(self, x, p, t=0.0):
        return torch.nn.functional.linear(x, self.weight) + t


class Callable:
    def __call__(self, x, p, *, t):
        return x.flip(0) - t

    def method(self, x, p):
        return [x[1], 2.0]


STYLES = {
    "index": filled_by_index,
    "views": filled_through_views,
    "result": result_filled_in,
    "copy": copy_filled_in,
    "in place": writes_then_converts,
    "parameter": writes_into_a_parameter,
    "later": converts_only_later,
    "module": Clocked(),
    "callable": Callable(),
    "method": Callable().method,
    "partial": partial(lambda x, p, t, scale: scale * x + t, scale=0.5),
    "keyword": lambda x, p: torch.nn.functional.linear(x, weight=SINGLE, bias=SINGLE[0]),
    "einsum": lambda x, p: torch.einsum("ij,j->i", [SINGLE, x]),
    "solve": lambda x, p: torch.linalg.solve(SINGLE, x),
    "literal": lambda x, p: torch.tensor([[1.0, p["k"]], [0, 1]]) @ x,
    "literal result": lambda x, p: torch.tensor([x[1], -p["k"] * x[0]]),
    "indices": lambda x, p: SINGLE[torch.tensor([1, 0])] @ x[[1, 0]],
    "mask": lambda x, p: torch.where(torch.tensor([True, False]), SINGLE @ x, x),
}
WITH_T = {"later", "module", "callable", "partial"}


def free_run(step, members, n_rows=3, k=0.5, dtype="float64", **options):
    """Each member's last state and parameter, as the filter carries them with no data."""
    initial = xr.DataArray(members, dims=("member", "x"))
    model = skda.StateSpaceModel(skda.Map(step), skda.Sensor(noise_std=1.0), initial, {"k": k})
    model.set_params(**options)
    est = skda.BootstrapParticleFilter(model, n_particles=len(members), dtype=dtype, random_state=0)
    return est.fit(np.full((n_rows, 2), np.nan))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("unknown", [False, True])
@pytest.mark.parametrize("style", STYLES)
def test_a_batch_equals_plain_calls_on_each_member(style, unknown, dtype):
    members = np.random.default_rng(0).normal(size=(3, 2))
    # A prior so narrow that each member's own value is known here.
    est = free_run(STYLES[style], members, k=st.norm(0.5, 1e-9) if unknown else 0.5, dtype=dtype)
    for start, found in zip(members, est.ensemble_.values, strict=True):
        x = torch.tensor(start, dtype=torch.float32)
        for t in (0.0, 1.0):
            time = {"t": torch.tensor(t)} if style in WITH_T else {}
            x = torch.as_tensor(STYLES[style](x, {"k": torch.tensor(0.5)}, **time)).detach()
        assert_allclose(found, x, atol=1e-5)


def test_each_member_fills_in_its_own_parameter():
    est = free_run(filled_by_index, np.ones((500, 2)), 2, st.uniform(1, 2))
    assert_allclose(est.predict(return_std=True), [[1, -2], [0, 3**-0.5]], atol=0.06)
    assert est.state_[1] == pytest.approx(-est.params_["k"])


@given(hs.lists(hs.tuples(hs.integers(0, 1), hs.integers(0, 1), hs.floats(-2, 2)), max_size=5))
def test_no_write_into_a_matrix_is_lost(writes):
    def fill(matrix):
        for row, column, value in writes:
            matrix[row, column] += value
        return matrix

    est = free_run(lambda x, p: fill(torch.eye(2)) @ x, np.eye(2), 2)
    assert_allclose(est.ensemble_.T, fill(np.eye(2)), atol=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("constant", [np.eye(2), torch.eye(2), torch.eye(2).double()])
def test_a_constant_that_the_function_changes_is_never_stale(constant, dtype):
    def step(x, p, t):
        constant[0, 1] = float(t)
        return constant @ x

    assert_allclose(free_run(step, [[0.0, 1.0]] * 2, 5, dtype=dtype).state_, [6, 1])


@pytest.mark.parametrize(
    ("constant", "dtype"), [(MATRIX, "float32"), (DOUBLE, "float32"), (SINGLE, "float64")]
)
def test_a_constant_is_converted_once(constant, dtype):
    class Spy(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if func is torch.Tensor.to and result is not args[0] and result.shape == (2, 2):
                conversions.append(result.dtype != args[0].dtype)
            return result

    conversions = []
    with Spy():
        est = free_run(lambda x, p: constant.T @ x, np.ones((3, 2)), 11, dtype=dtype)
    assert sum(conversions) == 1
    assert_allclose(est.state_, np.linalg.matrix_power(MATRIX.T, 10) @ [1, 1], rtol=1e-4)


@pytest.mark.parametrize("constant", [MATRIX, DOUBLE, SINGLE])
def test_converting_constants_does_not_round_the_time(constant):
    def step(x, p, t):
        return constant @ (0 * x) + (t - 1.7e9) + (constant @ torch.stack([t, -t]))[0] - t / 4

    model = random_walk(None, t0=1.7e9).set_params(
        dynamics__step=step, initial=skda.Gaussian([0, 0])
    )
    data = {"time": 1.7e9 + np.arange(1, 4), "y": np.full((3, 2), np.nan)}
    est = skda.EnsembleKalmanFilter(model, dtype="float32").fit(data)
    assert_allclose(est.analysis_["state"][:, 0], [0, 1, 2], atol=1e-5)


def test_a_t_that_is_bound_already_is_not_the_time():
    est = free_run(partial(lambda x, p, t: x + t, t=10.0), np.zeros((2, 2)))
    assert_allclose(est.state_, 20)


@over(FILTERS, NEURAL)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_drifts_sensors_and_noise_levels_may_write_into_their_arguments(make):
    def model(own):
        return skda.StateSpaceModel(
            skda.SDE(lambda x, p: own(x).neg_(), lambda x, p: own(x).mul_(0).add_(1), dt=0.5),
            skda.Sensor(lambda x, p: own(x).add_(1), noise_std=0.5),
            skda.Gaussian([0.0, 0.0], std=1.0),
        )

    data = small_run()[1][:3]
    careless, careful = (make(model(own)).fit(data) for own in (lambda x: x, torch.clone))
    xr.testing.assert_identical(careless.analysis_, careful.analysis_)


def test_a_drift_may_hand_back_the_same_buffer():
    buffer = torch.zeros(1, dtype=torch.float64)

    def drift(x, p, t):
        buffer[0] = t**2
        return buffer

    model = skda.StateSpaceModel(
        skda.SDE(drift, dt=1), skda.Sensor(noise_std=1), skda.Gaussian([0.0]), t0=0
    )
    assert model.simulate([3.0])["truth"].item() == pytest.approx(9)


@over({"sqrt": FILTERS["sqrt"], "score": FILTERS["score"], "bootstrap": FILTERS["bootstrap"]})
def test_a_step_is_called_once_for_each_gap(make):
    forcing = iter([1.0, 10.0, 100.0])
    model = random_walk(None).set_params(
        dynamics__step=lambda x, p: x + next(forcing), initial=skda.Gaussian([0.0, 0.0])
    )
    assert_allclose(make(model).fit(np.full((4, 2), np.nan)).state_, 111)


@over(FILTERS)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_a_sensor_gets_the_time_in_a_module(make):
    class Sensing(torch.nn.Module):
        def forward(self, x, p, t=0.0):
            return x + t

    model, data = small_run()
    plain = make(model).fit(data).analysis_["state"]
    model.set_params(sensors__y__operator=Sensing(), sensors__y__pointwise=True)
    data = data + data["time"]
    assert_allclose(make(model).fit(data.rename("y")).analysis_["state"], plain, atol=1e-6)


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (lambda x, p: x + MATRIX[0], TypeError, "not NumPy arrays"),
        (lambda x, p: torch.fft.fft(x), TypeError, "complex"),
        (skda.black_box(lambda x, p: np.ma.masked_all(2)), FloatingPointError, "non-finite"),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_has_no_batched_meaning_is_refused(step, error, message):
    with pytest.raises(error, match=message):
        free_run(step, np.ones((2, 2)))
