"""Settings and declarations do what they say."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, every_estimator, over, with_unknown
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose, assert_array_equal
from references import random_walk, small_run
from sklearn import config_context
from sklearn.base import clone

import skda

pytestmark = pytest.mark.filterwarnings("ignore:.*(collapsed|sensor noise):skda.FilterWarning")
quiet = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
NAN = np.nan


@every_estimator
@quiet
def test_a_running_estimator_changes_its_dtype(make):
    model, data = small_run()
    est = make(model, dtype="float64").fit(data[:3])
    steady = pickle.loads(pickle.dumps(est)).partial_fit(data[3:])
    est.set_params(dtype="float32")
    assert est.sample(2).dtype == est.forecast([3])["state"].dtype == np.float32
    assert est.partial_fit(data[3:]).state_.dtype == np.float32
    assert_allclose(est.state_, steady.state_, atol=0.15)


@over(FILTERS, NEURAL, SMOOTHERS, without=["kalman", "nested"])
@pytest.mark.parametrize("size", [8, 400])
@quiet
def test_a_running_estimator_changes_its_size(make, size):
    model, data = small_run()
    est = make(model).fit(data[:3])
    name = "n_members" if "n_members" in est.get_params() else "n_particles"
    assert len(est.set_params(**{name: size}).partial_fit(data[3:]).ensemble_) == size


@given(hs.integers(2, 9), hs.integers(2, 9), hs.integers(1, 6))
def test_a_resized_ensemble_keeps_its_moments(before, after, size):
    model = random_walk(None).set_params(initial=skda.Gaussian(np.arange(size), std=1.0))
    blank = np.full((1, size), NAN)
    est = skda.EnsembleKalmanFilter(model, n_members=before, random_state=0).fit(blank)
    old, new = est.ensemble_, est.set_params(n_members=after).partial_fit(blank).ensemble_
    assert_allclose(
        [new.mean("member"), new.std("member", ddof=1)],
        [old.mean("member"), old.std("member", ddof=1)],
        atol=1e-9,
    )
    assert len(new) == after
    if after >= before:
        assert_allclose(np.cov(new.T), np.cov(old.T), atol=1e-9)


def pushed(prior, **options):
    model = random_walk(0.3, skda.Sensor(noise_std=0.1), params={"push": prior}, **options)
    return model.set_params(dynamics__step=lambda x, p: 0.5 * x + p["push"])


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (skda.UnitedFilter, {"n_particles": 32}),
        (skda.DirectFilter, {"n_particles": 32}),
        (skda.AugmentedEnKF, {"n_members": 32}),
        (partial(skda.RegularizedParticleFilter, n_particles=5000), {"n_particles": 2000}),
        (skda.NestedParticleFilter, {"n_particles": 500, "n_inner": 7}),
    ],
)
def test_resizing_keeps_what_was_learnt_of_the_parameters(make, change):
    runs = []
    model = pushed(st.norm(0, 1))
    data = model.simulate(range(6), 0, params={"push": 0.5})
    counting = skda.batched(lambda x, p: runs.append(len(x)) or 0.5 * x + p["push"][:, None])
    est = make(model.set_params(dynamics__step=counting), random_state=0).fit(data)
    mean, std = est.params_["push"], est.params_std_["push"]
    est.set_params(**change).partial_fit([NAN, NAN])
    assert np.prod(list(change.values())) in (runs[-1], runs[-2] - 1)
    assert_allclose([est.params_["push"], est.params_std_["push"]], [mean, std], atol=0.2 * std)


def test_a_running_filter_takes_a_new_seed_and_a_new_model():
    model, data = small_run()

    def run(**change):
        est = skda.EnsembleKalmanFilter(clone(model), random_state=0).fit(data[:3])
        return est.set_params(**change).forecast([3])

    assert run().equals(run(random_state=0)) and not run().equals(run(random_state=1))
    assert (run(model__dynamics__noise_std=5.0)["state_std"] > 3).all()


@pytest.mark.parametrize("params", [{"push": st.norm(5, 1)}, {"push": 1.0, "other": st.norm()}])
def test_a_run_refuses_other_priors_and_is_not_lost(params):
    model, data = pushed(st.norm(0, 1)), small_run()[1]
    est = skda.UnitedFilter(model, replay_rows=0, random_state=0).fit(data[:3])
    with pytest.raises(ValueError, match="call fit"):
        est.set_params(model__params=params).partial_fit(data[3:])
    est.set_params(model__params={"push": st.norm(0, 1)}).partial_fit(data[3:])
    assert est.params_ == clone(est).fit(data).params_


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (skda.RaoBlackwellizedParticleFilter, {"method": "grid"}),
        (partial(skda.RaoBlackwellizedParticleFilter, method="grid"), {"n_grid": 7}),
        (SMOOTHERS["self-organizing"], {"prior": None, "window": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore:The trajectories miss")
def test_a_setting_that_a_run_cannot_follow_is_named(make, change):
    data = small_run()[1]
    est = make(pushed(st.norm()), random_state=0).fit(data[:3])
    with pytest.warns(skda.FilterWarning, match="Call fit"):
        est.set_params(**change).partial_fit(data[3])


class Unchanged(skda.CustomFilter):
    def update(self, members, likelihood, generator):
        return members


@pytest.mark.parametrize(
    "make",
    [
        skda.EnsembleKalmanFilter,
        skda.EnsembleScoreFilter,
        skda.NeuralScoreFilter,
        with_unknown(skda.AugmentedEnKF),
        with_unknown(skda.UnitedFilter),
        Unchanged,
    ],
)
@pytest.mark.parametrize("size", [30, 1100])
def test_a_given_ensemble_is_used_whole_unless_a_size_is_given(make, size, tmp_path):
    labels = {"member": np.arange(1, size + 1), "x": [0.0, 1.0]}
    members = xr.DataArray(np.random.default_rng(0).normal(size=(size, 2)), labels)
    model, blank = random_walk().set_params(initial=members), np.full((1, 2), NAN)
    est = clone(make(model)).fit(blank)
    xr.testing.assert_allclose(est.ensemble_.drop_vars("time"), members)
    if make is not Unchanged:
        est.save(tmp_path / "run")
        assert len(skda.load(tmp_path / "run", est.model).fit(blank).ensemble_) == size
    assert len(make(model, n_members=40).fit(blank).ensemble_) == 40


@pytest.mark.parametrize(("size", "used"), [(30, 1000), (1100, 1100)])
def test_a_particle_filter_drops_no_given_member(size, used):
    members = xr.DataArray(np.arange(size * 1.0)[:, None], dims=("member", "x"))
    est = skda.BootstrapParticleFilter(random_walk().set_params(initial=members)).fit([NAN])
    assert (len(est.ensemble_), len(np.unique(est.ensemble_))) == (used, size)


PRIORS = {
    "normal": st.norm(0.2, 0.5),
    "uniform": st.uniform(-1, 2),
    "gamma": st.gamma(2, scale=0.2),
    "drifting": skda.RandomWalk(st.beta(2, 2), 0.05),
    "vector": st.lognorm([0.5, 0.7], scale=0.3),
}
WITH_PARAMETERS = {
    "united": skda.UnitedFilter,
    "united, published": partial(skda.UnitedFilter, method="published", prior_score="covariance"),
    "augmented": skda.AugmentedEnKF,
    "augmented, local": partial(skda.AugmentedEnKF, localization_radius=3),
    "direct": skda.DirectFilter,
    "direct, published": partial(skda.DirectFilter, method="published"),
    "bootstrap": partial(skda.BootstrapParticleFilter, n_particles=5000),
    "auxiliary": partial(skda.AuxiliaryParticleFilter, n_particles=5000),
    "regularized": partial(skda.RegularizedParticleFilter, n_particles=5000),
    "nested": skda.NestedParticleFilter,
    "rao-blackwell": partial(skda.RaoBlackwellizedParticleFilter, n_particles=5000),
    "grid": partial(skda.RaoBlackwellizedParticleFilter, method="grid", n_grid=40),
    "self-organizing": partial(
        skda.SelfOrganizingSDA, prior=SMOOTHERS["sda"].keywords["prior"], n_steps=8
    ),
}


@over(WITH_PARAMETERS)
@pytest.mark.parametrize("prior", PRIORS)
@quiet
@pytest.mark.slow
def test_single_precision_gives_the_parameters_that_double_does(make, prior):
    model, data = pushed(PRIORS[prior]), small_run()[1]
    if prior == "drifting" and isinstance(make(model), skda.RaoBlackwellizedParticleFilter):
        pytest.skip("it takes constant parameters only")
    single, double = (make(model, dtype=dtype).fit(data) for dtype in ("float32", "float64"))
    assert single.sample_params(3).dtype == single.analysis_["params"].dtype == np.float32
    assert np.all(abs(single.params_["push"] - double.params_["push"]) < double.params_std_["push"])


@over(FILTERS, NEURAL, DIRECT, SMOOTHERS)
@quiet
def test_single_precision_gives_the_states_that_double_does(make):
    model, data = small_run()
    single, double = (make(model, dtype=dtype).fit(data).state_ for dtype in ("float32", "float64"))
    assert single.dtype == np.float32
    assert_allclose(single, double, atol=0.15)


def shifted(prior):
    model = random_walk(0.3, params={"a": prior}).set_params(
        dynamics__step=lambda x, p: 0.5 * x + p["a"]
    )
    return model, model.simulate(range(30), 0, params={"a": 3.0})


@pytest.mark.parametrize(
    "make",
    [skda.BootstrapParticleFilter, skda.RegularizedParticleFilter, skda.NestedParticleFilter],
)
@pytest.mark.parametrize("prior", [st.randint(0, 8), st.Binomial(n=8, p=0.5)])
def test_particle_filters_keep_a_discrete_parameter_on_its_values(make, prior):
    model, data = shifted(prior)
    assert (make(model, random_state=0).fit(data).sample_params(200) == 3).all()


@pytest.mark.parametrize(
    ("make", "response"),
    [
        (skda.UnitedFilter, ValueError),
        (skda.AugmentedEnKF, ValueError),
        (skda.DirectFilter, ValueError),
        (skda.SelfOrganizingSDA, skda.FilterWarning),
        (partial(skda.RegularizedParticleFilter, jitter=0.1), skda.FilterWarning),
        (skda.RaoBlackwellizedParticleFilter, ValueError),
    ],
)
def test_methods_that_move_parameters_smoothly_name_a_discrete_prior(make, response):
    model, data = shifted(st.poisson(3))
    with pytest.raises(response, match="discrete priors"):
        make(model).fit(data)


@over({name: WITH_PARAMETERS[name] for name in ("united", "regularized", "rao-blackwell")})
@pytest.mark.parametrize(
    ("new", "old"),
    [
        (st.Normal(mu=[0.2, 0], sigma=0.5), st.norm([0.2, 0], 0.5)),
        (st.Uniform(a=-1, b=1), st.uniform(-1, 2)),
        (st.exp(st.Normal(sigma=[0.5, 0.7])), st.lognorm([0.5, 0.7])),
        (st.truncate(st.Normal(), 0, 2), st.truncnorm(0, 2)),
        (0.2 * st.make_distribution(st.gamma)(a=2), st.gamma(2, scale=0.2)),
        (st.Mixture([st.Normal(mu=1.0)] * 2), st.t(1e12, loc=1)),
    ],
)
def test_scipys_random_variables_serve_as_priors(make, new, old, tmp_path):
    data = small_run()[1]
    est = pickle.loads(pickle.dumps(clone(make(pushed(new))).fit(data[:3])))
    est.save(tmp_path / "run")
    found = skda.load(tmp_path / "run", pushed(new)).partial_fit(data[3:]).params_["push"]
    assert_allclose(found, make(pushed(old)).fit(data).params_["push"], atol=0.02)
    assert pushed(new).simulate([0], 0)["true_push"].shape == np.shape(found)


def test_scipys_random_variables_serve_as_the_first_state():
    initial = [st.Uniform(a=0, b=1), st.exp(st.Normal(sigma=0.1))]
    est = skda.EnsembleKalmanFilter(
        random_walk().set_params(initial=initial), n_members=9000, random_state=0
    )
    assert_allclose(
        est.fit([NAN] * 2).predict(return_std=True), [[0.5, 1], [12**-0.5, 0.1]], rtol=0.03
    )


@pytest.mark.parametrize("inputs", [[], ["u"]])
def test_a_column_named_y_may_be_one_of_a_lone_sensors_values(inputs):
    sensor = skda.Sensor(lambda x, p: x[:2], noise_std=1.0)
    model = random_walk(inputs=inputs).set_params(
        sensors=sensor, initial=skda.Gaussian([0, 0, 0], std=1)
    )
    table = pd.DataFrame({"time": [0, 1], "x": [2.0, NAN], "y": [4.0, NAN], "u": 0.0})
    table = table[["time", "x", "y", *inputs]]
    assert_allclose(skda.KalmanFilter(model).fit(table).state_, [1, 2, 0])
    assert_allclose(skda.KalmanFilter(model).partial_fit(table.iloc[0][1:]).state_, [1, 2, 0])


def test_a_dimension_named_y_is_not_a_sensors_data():
    mean = xr.DataArray(np.zeros(2), {"y": [10.0, 20.0]})
    model = random_walk().set_params(initial=skda.Gaussian(mean, std=1.0))
    with pytest.raises(ValueError, match="No variable matches"):
        skda.KalmanFilter(model).fit(xr.Dataset({"height": mean}))
    with pytest.raises(ValueError, match="named like a dimension"):
        model.simulate([0])


def test_pandas_output_has_a_row_for_each_time():
    model, data = small_run()
    long = data.to_dataframe().sample(frac=1, random_state=0)
    right = skda.KalmanFilter(model).fit_transform(data)
    est = skda.KalmanFilter(model).set_output(transform="pandas")
    with config_context(transform_output="pandas"):
        by_context = skda.KalmanFilter(model).fit_transform(long["y"])
    for table in (est.fit_transform(long), est.transform(long), by_context):
        assert_array_equal(table, right)
        assert table.index.tolist() == [0, 1, 2, 3, 4]
        assert table.columns.tolist() == ["state_0", "state_1"]


@pytest.mark.filterwarnings("ignore:DatetimeIndex.values")  # between xarray and pandas
def test_a_truth_in_a_time_zone_is_matched_by_its_instants():
    times = pd.date_range("2024-03-30 12:00", periods=5, freq="6h", tz="Europe/Paris")
    model, data = small_run()
    truth = data.assign_coords(time=times)
    est = skda.KalmanFilter(model).fit(truth)
    mean, std = est.analysis_["state"], est.analysis_["state_std"]
    plain = truth.assign_coords(time=mean["time"])
    for score in (
        skda.metrics.rmse,
        partial(skda.metrics.crps, std=std),
        partial(skda.metrics.coverage, std=std),
    ):
        assert score(mean, truth) == score(mean, plain)
    assert est.score(truth, truth) == pytest.approx(-skda.metrics.rmse(mean, plain))
