import pickle

import numpy as np
import pytest
import torch
import xarray as xr
from estimators import assert_alike, every_filter
from numpy.testing import assert_allclose, assert_array_equal
from references import linear_data, linear_model, ocean, random_walk

import skda

# Mechanics are tested at sizes too small for a particle filter to be accurate.
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed:skda.FilterWarning")


@every_filter
def test_bare_rows_stream_like_a_table_through_pickle(make):
    y, est = linear_data().values, make(linear_model())
    for row in y:
        est = pickle.loads(pickle.dumps(est.partial_fit(row)))
    whole = make(linear_model()).fit(y)
    assert_alike(est, est.analysis_, whole.analysis_)
    assert_alike(est, est.log_likelihood_, whole.log_likelihood_)


@every_filter
def test_queries_leave_the_estimator_alone(make):
    y = linear_data()
    whole, est = make(linear_model()).fit(y), make(linear_model()).fit(y[:8])
    assert_alike(est, est.predict(y[8:]).values, whole.analysis_["state"][8:].values)
    assert_array_equal(est.predict(y), whole.analysis_["state"])
    assert_array_equal(est.transform(y[:8].values[:2]), est.predict(y[:2].values))
    gained = whole.log_likelihood_ - est.log_likelihood_
    assert est.score(y[8:]) == pytest.approx(gained / 8)
    assert est.forecast([8, 9])["n_observed"].values.tolist() == [0, 0]
    assert est.sample(3).sizes == {"sample": 3, "component": 3}
    assert_alike(est, est.partial_fit(y[8:]).analysis_, whole.analysis_)


@every_filter
def test_a_failed_block_changes_nothing(make):
    def step(x, p, t):
        return x + torch.where(t > 4, torch.nan, 0.0)

    model = random_walk().set_params(dynamics__step=step)
    y = random_walk().simulate(range(8), random_state=0)["y"]
    est = make(model).fit(y[:3])
    with pytest.raises(FloatingPointError, match="time 6"):
        est.partial_fit(y[3:])
    xr.testing.assert_identical(est.partial_fit(y[3:5]).analysis_, make(model).fit(y[:5]).analysis_)


@every_filter
def test_results_carry_labels_and_reach_netcdf(make, tmp_path):
    model, data = ocean()
    est = make(model, dtype="float32", max_history=4)
    if isinstance(est, skda.BootstrapParticleFilter):  # which rightly refuses so large a state
        est.set_params(method="published")
    result = est.fit(data).analysis_
    assert result["state"].dims == ("time", "lat", "lon")
    assert result["state"].dtype == np.float32
    assert result["state"].attrs["units"] == "K"
    assert_array_equal(result["time"], data["time"][2:])
    assert_array_equal(result["state"].isnull(), data["truth"][2:].isnull())
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)


@every_filter
def test_global_random_state_is_untouched(make):
    before = torch.get_rng_state()
    make(linear_model(), random_state=None).fit(linear_data()).sample(2)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("seed", [int, np.random.RandomState, np.random.default_rng])
def test_the_seed_decides_the_result(seed):
    def run(number):
        est = skda.EnsembleScoreFilter(linear_model(), random_state=seed(number))
        return est.fit(linear_data()).state_

    assert run(1).equals(run(1))
    assert not run(1).equals(run(2))


@pytest.mark.filterwarnings("ignore:.*stalled:skda.FilterWarning")
@pytest.mark.parametrize("prior_score", ["auto", "diagonal"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-4, 0), (1e4, 0), (1, 1e4)])
def test_units_do_not_matter(prior_score, scale, shift):
    base = skda.systems.lorenz96(12)

    def model(scale, shift):
        def drift(x, p):
            # The shock may throw a member so far out that steps of this length are unstable.
            return scale * base.dynamics.drift(((x - shift) / scale).clamp(-20, 20), p)

        return skda.StateSpaceModel(
            skda.SDE(skda.batched(drift), noise_std=0.1 * scale, dt=0.05),
            skda.Sensor(lambda x, p: torch.atan((x - shift) / scale), 0.05, pointwise=True),
            skda.Gaussian(base.initial.mean * scale + shift, std=scale),
            params=base.params,
            periodic=True,
        )

    y = model(1, 0).simulate(0.1 * np.arange(25), random_state=0)["y"]
    y[15:17, abs(y[15].values).argmax()] *= -1
    plain, other = (
        skda.EnsembleScoreFilter(m, n_members=10, prior_score=prior_score, random_state=0)
        .fit(y)
        .analysis_
        for m in (model(1, 0), model(scale, shift))
    )
    assert plain["shocked"].any()  # after which rounding errors grow; other draws differ by 0.1
    assert_allclose((other["state"] - shift) / scale, plain["state"], atol=1e-3)
    assert_allclose(other["state_std"] / scale, plain["state_std"], atol=1e-3)


def test_verbose_shows_progress(capsys):
    skda.KalmanFilter(linear_model(), verbose=True).fit(linear_data())
    assert "12/12" in capsys.readouterr().err
