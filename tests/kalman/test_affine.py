"""Which functions the Kalman filter takes for affine, and which methods may skip their step."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import skda
from skda.kalman._affine import NotLinear, affine_call
from skda.kalman._filter import KalmanMethod

X = torch.tensor([[1.0, 2.0], [3.0, 5.0], [0.0, 0.0]], dtype=torch.float64)
A = torch.tensor([[0.5, 1.0], [-1.0, 0.25]], dtype=torch.float64)


def filled_in(x):
    result = torch.zeros_like(x)
    result[..., 0], result[..., 1] = x[..., 1], 2 - x[..., 0]
    return result


def through_an_earlier_view(x):
    result = torch.zeros_like(x)
    view = result[..., :1]
    result += x
    return x * (view < 30)


def through_a_buffer(x):
    return torch.zeros(x.shape, dtype=x.dtype).copy_(x).clamp(max=30)


def through_data(x):
    result = torch.zeros(x.shape, dtype=x.dtype)
    result.data = x
    return result.clamp(max=30)


def scripted(function):
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.script(function)


def is_small(x):
    return x < 30


AFFINE = {
    "product": lambda x: x @ A.T + 1,
    "product from the left": lambda x: (A @ x[..., None])[..., 0],
    "einsum": lambda x: torch.einsum("ij,...j->...i", A, x),
    "layer": lambda x: torch.nn.functional.linear(x, A, A[0]),
    "parts": lambda x: torch.stack(x.unbind(-1)[::-1], -1) / 3,
    "nonlinear in constants": lambda x: x * torch.ones_like(x).exp(),
    "trace": lambda x: x + x.new_ones(2, 2).trace(),
    "filled in": filled_in,
}
# Each of these is a straight line at and around X.
CURVED = {
    "detached": lambda x: x.detach().clamp(max=30),
    "data": lambda x: x.data.clamp(max=30),
    "copied": lambda x: torch.asarray(x, copy=True).clamp(max=30),
    "item": lambda x: x * (x[0, 0].item() < 30),
    "list": lambda x: x * (x.tolist()[0][0] < 30),
    "literal": lambda x: x * (torch.tensor([x[0, 0]]) < 30),
    "literal by keyword": lambda x: x * (torch.tensor(data=[x[0, 0]]) < 30),
    "fill value": lambda x: x * (torch.full((1,), x[0, 0]) < 30),
    "out": lambda x: torch.add(x, 1, out=torch.empty(3, 2, dtype=x.dtype)).clamp(max=30),
    "earlier view": through_an_earlier_view,
    "buffer": through_a_buffer,
    "assigned data": through_data,
    "script": lambda x: x * scripted(is_small)(x),
    "draws": lambda x: x + torch.rand(2),
}


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_function_gives_its_value(name, mapped):
    function = torch.func.vmap(AFFINE[name]) if mapped else AFFINE[name]
    found = affine_call(function, X)
    assert type(found) is torch.Tensor
    assert_allclose(found, AFFINE[name](X))
    with pytest.raises(NotLinear):
        affine_call(function, X, constant=True)


@pytest.mark.parametrize("name", CURVED)
def test_a_function_that_curves_elsewhere_is_not_affine(name):
    # TorchScript turns any exception into its own, which leaves the rows to the step as well.
    with pytest.raises(RuntimeError if name == "script" else NotLinear):
        affine_call(CURVED[name], X)


def test_a_constant_that_the_function_keeps_stays_usable():
    kept = []

    def function(x):
        kept.append(x.new_full((2,), 3.0))
        return x * kept[0]

    for _ in range(2):
        assert_allclose(affine_call(function, X), 3 * X)
    assert_allclose(kept[0].square(), 9)


@dataclass(frozen=True)
class IgnoresData(KalmanMethod):
    def update(self, belief, row, generator):
        return skda.Update(belief, belief.mean.new_ones(()))


class BlindFilter(skda.KalmanFilter):
    def build(self, model):
        return IgnoresData(model, self.inflation, self.method)


def test_a_method_that_overrides_update_is_used_at_every_row_of_a_linear_record():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x + 1, noise_std=1.0),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([0.0], std=1.0),
    )
    est = BlindFilter(model).fit(np.zeros(60))
    assert est.log_likelihood_ == 60
    assert_allclose(est.analysis_["state"].values.ravel(), np.arange(60))
    assert_allclose(est.analysis_["state_std"].values.ravel() ** 2, np.arange(60) + 1)
