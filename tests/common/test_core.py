"""The parts that later work builds on: transforms, batches of beliefs, and the package's shape."""

import inspect
from dataclasses import is_dataclass

import numpy as np
import pytest
import torch
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, over
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import random_walk, small_run

import skda
from skda.base._resuming import resume
from skda.ensemble._state import Ensemble, Tuning
from skda.linalg._batch import join, map_tensors, take
from skda.linalg._matrices import solve_triangle, triangle
from skda.linalg._members import rotation


def steps_of(est, y):
    model, record, start = resume(est.fit(y), y)
    outcomes = []
    with torch.no_grad():
        est._loop(est.build(model), record, start).run(watch=outcomes.append)
    return outcomes


MEMBERS = {"n_members": 6000, "inflation": 1.0}


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (skda.EnsembleKalmanFilter, MEMBERS),
        (skda.EnsembleKalmanFilter, {**MEMBERS, "method": "perturbed"}),
        (skda.EnsembleKalmanFilter, {**MEMBERS, "localization_radius": 3.0}),
        (skda.EnsembleScoreFilter, {**MEMBERS, "localization_radius": 3.0}),
        (skda.EnsembleScoreFilter, {**MEMBERS, "prior_score": "diagonal"}),
        (skda.BootstrapParticleFilter, {"n_particles": 20_000, "resample_threshold": 0}),
    ],
)
def test_an_updates_transform_smooths_the_members_past(make, settings):
    model, y = random_walk(), np.array([[0.5, -1.0], [2.0, 0.5]])
    first, second = steps_of(make(model, random_state=0, **settings), y)
    if make is skda.BootstrapParticleFilter:
        mean, std = second.update.transform(first.belief.states)
    else:
        std, mean = torch.std_mean(second.update.transform(first.belief.members), 0)
    exact = skda.KalmanFilter(model).fit(y).smooth(y).isel(time=0)
    assert_allclose(mean.cpu(), exact["state"], atol=0.04)
    assert_allclose(std.cpu(), exact["state_std"], atol=0.02)


def test_a_score_transform_repeats_an_update_of_several_levels():
    sensor = skda.Sensor(lambda x, p: x.atan(), noise_std=0.05, pointwise=True)
    model = skda.systems.lorenz96(sensors={"y": sensor})
    settings = {"inflation": 1.0, "shock_recovery": False, "max_reruns": 0, "random_state": 0}
    est = skda.EnsembleScoreFilter(model, **settings)
    (step,) = steps_of(est, model.simulate([0.3], 0))
    moved = step.update.transform(step.forecast.members)
    assert_allclose(moved.cpu(), step.belief.members.cpu(), atol=1e-9)


@given(hs.integers(2, 12), hs.integers(1, 12))
def test_a_rotation_mixes_the_members_and_keeps_their_moments(n, size):
    generator = torch.Generator().manual_seed(n)
    members = torch.randn(200, n, size, generator=generator, dtype=torch.float64)
    members[:, 0] += 10
    mixed = rotation(members, generator)(members)
    assert_allclose(mixed.mean(1), members.mean(1), atol=1e-9)
    assert_allclose(mixed.mT @ mixed, members.mT @ members, atol=1e-8)
    if n > 5:  # the outlier is shared out
        assert mixed[..., 0].amax(1).mean() < 8.5


@given(hs.integers(1, 6), hs.integers(0, 4), hs.booleans())
def test_kernels_for_many_small_matrices_agree_with_lapack(size, extra, upper):
    generator = torch.Generator().manual_seed(size)
    rows = torch.randn(130, size + extra, size, generator=generator, dtype=torch.float64)
    assert_allclose(triangle(rows).abs(), torch.linalg.qr(rows)[1].abs(), atol=1e-9)
    square = rows[:, :size] + 9 * torch.eye(size)
    square = square.triu() if upper else square.tril()
    assert_allclose(square @ solve_triangle(square, rows.mT, upper), rows.mT, atol=1e-9)


@given(hs.permutations(range(6)), hs.integers(1, 5))
def test_a_batch_taken_apart_joins_again(order, cut):
    belief = Ensemble(torch.arange(24.0).view(6, 2, 2), Tuning(torch.arange(6.0)))
    places = torch.tensor(order).tensor_split([cut])
    joined = join([take(belief, series) for series in places], places)
    assert joined.members.equal(belief.members) and joined.tuning.boost.equal(belief.tuning.boost)


def test_tensors_are_matched_inside_dicts_and_tuples():
    first, second = ({"pair": (torch.tensor(k), None)} for k in (2, 3))
    assert map_tensors(torch.mul, first, second) == {"pair": (6, None)}


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@over(FILTERS, NEURAL, DIRECT, SMOOTHERS)
def test_estimators_are_shallow_and_their_beliefs_typed(make):
    model, y = small_run()
    est = make(model).fit(y[:2])
    ours = [cls for cls in inspect.getmro(type(est))[1:] if cls.__module__.startswith("skda")]
    assert len(ours) <= 3 and is_dataclass(est._run.belief)
