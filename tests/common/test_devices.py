"""What is done in another way for a GPU changes no result, and Apple's gets nothing it refuses.

The CPU is taken for one, so that these run anywhere. ``pytest --device cuda`` tries a real one.
"""

import traceback
import warnings
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
import xarray as xr
from estimators import FILTERS, over
from torch.overrides import TorchFunctionMode

import skda
from skda.linalg import _devices


@pytest.fixture
def remote(monkeypatch):
    monkeypatch.setattr(_devices, "_HOSTS", set())


def tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, torch.Tensor) else []


def where():
    return [frame.name for frame in traceback.extract_stack() if "/skda/" in frame.filename][-3:-1]


def ring(size=40, n_rows=14, **options):
    model = skda.systems.lorenz96(size, **options)
    start = model.simulate([5.0], random_state=0)["truth"].values[0]
    model.set_params(initial=skda.Gaussian(start, std=0.3), t0=0.0)
    return model, model.simulate(0.05 * np.arange(1, n_rows + 1), random_state=1)


def swing(n_rows=14):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.stack([x[0] + x[1] / 5, x[1] - x[0].sin() / 5]), 0.1),
        skda.Sensor(lambda x, p: x[0].sin(), noise_std=0.2),
        skda.Gaussian([0.5, 0.0], std=0.2),
    )
    return model, model.simulate(range(n_rows), random_state=0)


LETKF = partial(skda.EnsembleKalmanFilter, n_members=20, localization_radius=14.6, inflation=1.03)
DEFAULT = partial(skda.EnsembleScoreFilter, n_members=20)


def outcome(est, data):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            found = est.fit(data).analysis_
        except (ValueError, FloatingPointError) as error:
            found = xr.Dataset(attrs={"error": str(error)})
    return found, [str(warning.message) for warning in said]


def assert_same_when_remote(make, data, monkeypatch):
    """Returns the outcome."""
    near = outcome(make(), data)
    monkeypatch.setattr(_devices, "_HOSTS", set())
    far = outcome(make(), data)
    xr.testing.assert_allclose(far[0], near[0], atol=1e-6)
    assert far[0].attrs == near[0].attrs and far[1] == near[1]
    return far


@over(FILTERS)
def test_reading_in_bulk_changes_no_result(make, monkeypatch):
    model, data = ring(6, 8)
    data["y"][3], data["y"][5, ::2] = np.nan, np.nan
    assert_same_when_remote(partial(make, model), data, monkeypatch)


@pytest.mark.parametrize("size", [40, 400, 12_000])
def test_a_jump_and_a_change_of_the_stations_are_met_alike(size, monkeypatch):
    model, data = ring(size, 7)
    data["y"][3, 10:30] += 15
    data["y"][5, : size // 2] = data["y"][6, size // 2 : size // 2 * 2] = np.nan
    make = partial(DEFAULT, model, localization_radius=30, prior_score="covariance", random_state=0)
    found, _ = assert_same_when_remote(make, data, monkeypatch)
    assert found["shocked"][3] > 0


@pytest.mark.parametrize(
    ("make", "share"),
    [*product([LETKF, skda.BootstrapParticleFilter], [0.1, 1.0]), (skda.KalmanFilter, 1.0)],
)
def test_a_late_fault_gives_the_same_warning_or_error(make, share, monkeypatch):
    @skda.batched
    def step(x, p, t):
        return x.sin().index_fill(0, torch.arange(round(share * len(x)) * (t == 4)), torch.nan)

    model, data = swing(7)
    model.set_params(dynamics__step=step)
    found, said = assert_same_when_remote(partial(make, model, random_state=0), data, monkeypatch)
    if share == 1:
        assert "time 5" in found.attrs["error"]
    elif make is LETKF:
        assert "blew up for 2 of 20" in said[0]
    else:  # lost particles only lose their weight
        assert found["state"].notnull().all()


class OnApple(TorchFunctionMode):
    """Follows which tensors stand for ones on the GPU, and refuses what Apple's cannot do to them.

    Only a copy on the CPU is exempt, with all that is made from such copies alone.
    """

    def __init__(self):
        super().__init__()
        self.refused = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result, given = func(*args, **kwargs), tensors_in([*args])
        if name == "cpu":
            result = result.clone()
        elif name == "to" and any(isinstance(own, torch.device | torch.Tensor) for own in args[1:]):
            result = result.clone()
            result.is_on_gpu = all(
                getattr(own, "is_on_gpu", True) for own in tensors_in([*args[1:]])
            )
        else:
            is_on_gpu = isinstance(kwargs.get("device"), torch.device) or any(
                getattr(own, "is_on_gpu", False) for own in given
            )
            for own in tensors_in(result):
                own.is_on_gpu = is_on_gpu
        for own in (own for own in tensors_in(result) if getattr(own, "is_on_gpu", False)):
            if own.dtype is torch.float64 or "eig" in name:
                self.refused.add((name, *where()))
        return result


APPLE = {
    **{name: (make, partial(ring, 6, 4)) for name, make in FILTERS.items()},
    "columns": (DEFAULT, partial(ring, 400, 3)),
    "small state": (skda.EnsembleScoreFilter, partial(swing, 4)),
    "reruns": (partial(DEFAULT, max_reruns=2, window=2), partial(ring, 6, 4)),
}


@pytest.mark.parametrize(("make", "problem"), APPLE.values(), ids=APPLE)
def test_apples_gpu_gets_no_eigenvalues_and_no_double_precision(make, problem, remote, monkeypatch):
    monkeypatch.setattr(
        torch.Tensor, "is_mps", property(lambda own: getattr(own, "is_on_gpu", False))
    )
    model, data = problem()
    with OnApple() as device, warnings.catch_warnings(action="ignore"):
        make(model).set_params(dtype="float32").fit(data)
    assert not device.refused
