"""Independent series: a batch gives what separate fits give."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, over
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import joint_posterior, linear_model, ocean, random_walk
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import skda

REGIONS = ["east", "north", "west"]
batched_filters = over(FILTERS, without=["rao-blackwell"])


def by_region(values):
    return xr.DataArray(values, {"region": REGIONS})


def many(model, independent="region"):
    return clone(model).set_params(independent=independent)


def simulated(model, times, labels=REGIONS, missing=0.25, seed=0):
    data = model.simulate(xr.Dataset(coords={"time": times, "region": labels}), seed)
    rng = np.random.default_rng(seed)
    for name in model.sensors:
        data[name] = data[name].where(rng.random(data[name].shape) >= missing)
    return data


def alone(est, label):
    """The estimator for one region, with that region's values wherever the model has several."""
    own = {
        name: value.sel(region=label, drop=True)
        for name, value in est.get_params().items()
        if "region" in getattr(value, "dims", ())
    }
    return clone(est).set_params(model__independent=None, **own)


def assert_as_alone(est, data, rtol=1e-9, atol=1e-11):
    total = 0
    for label in data["region"].values:
        one = alone(est, label).fit(data.sel(region=label, drop=True))
        batch = est.analysis_.sel(region=label, drop=True)
        xr.testing.assert_allclose(batch, one.analysis_, rtol=rtol, atol=atol)
        total += one.log_likelihood_
    assert est.log_likelihood_ == pytest.approx(total, rel=rtol)


@pytest.mark.parametrize("n_series", [1, 3, 300])
def test_kalman_filter_and_smoother_equal_direct_conditioning_in_every_series(n_series):
    model = many(linear_model())
    y = simulated(model, range(8), range(n_series))["y"]
    y[:3, 0] = y[5:, -1] = np.nan
    est = skda.KalmanFilter(model).fit(y)
    smoothed = est.smooth(y)
    for k in {0, n_series // 2, n_series - 1}:
        means, covariances, evidence = joint_posterior(y[:, k])
        assert_allclose(smoothed["state"][:, k], means, atol=1e-9)
        assert_allclose(smoothed["state_std"][:, k] ** 2, covariances.diagonal(0, 1, 2), atol=1e-9)
        assert_allclose(est.state_[k], means[-1], atol=1e-9)
        assert_allclose(est.covariance_[k], covariances[-1], atol=1e-9)
        assert est.analysis_["log_likelihood"][:, k].sum() == pytest.approx(evidence, abs=1e-9)


@pytest.mark.parametrize("first_std", [0.0, 1e6])
def test_many_small_matrices_take_singular_noise_and_vague_priors(first_std):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.stack([x[0] + x[1], x[1]]), noise_std=[0.3, 0.0]),
        {"y": skda.Sensor(lambda x, p: x[0], noise_std=1.0)},
        skda.Gaussian([0.0, 1.0], std=first_std),
        independent="region",
    )
    y = xr.DataArray(np.random.default_rng(0).normal(size=(6, 200)), dims=("time", "region"))
    est = skda.KalmanFilter(model).fit(y)
    one = alone(est, 0).fit(y[:, 7]).analysis_
    xr.testing.assert_allclose(est.analysis_.isel(region=7), one, rtol=1e-7, atol=1e-8)


def pendulums():
    """Nonlinear, with all that may vary between the series, and two sensors."""

    def swing(x, p):
        return torch.stack([x[1], p["push"] - p["rate"] * x[0].sin() - 0.2 * x[1]])

    mean = xr.DataArray([[0.2, 0], [1.0, 0.5], [-0.5, 0]], {"region": REGIONS, "part": ["a", "v"]})
    model = skda.StateSpaceModel(
        skda.SDE(swing, noise_std=lambda x, p: 0.1 * p["rate"], dt=0.1),
        {
            "both": skda.Sensor(
                lambda x, p: (p["rate"] * x).tanh(), noise_std="error", pointwise=True
            ),
            "height": skda.Sensor(
                lambda x, p: x[0].cos() + x[1], noise_std=by_region([0.1, 0.2, 0.3])
            ),
        },
        skda.Gaussian(mean, std=by_region([0.3, 0.2, 0.4])),
        params={"rate": by_region([1.0, 2.0, 0.5])},
        inputs=["push"],
        independent="region",
    )
    rng, coords = np.random.default_rng(0), {"time": [0, 0.3, 0.5, 1.2, 1.4, 2], "region": REGIONS}
    given = xr.Dataset({"push": (list(coords), rng.normal(0, 0.3, (6, 3)))}, coords)
    data = model.simulate(given.assign(error=0.1 + abs(given["push"])), 0)
    for name in model.sensors:
        data[name] = data[name].where(rng.random(data[name].shape) > 0.3)
    return model, data


@pytest.mark.parametrize("options", [{}, {"inflation": 1.2}, {"outlier_threshold": 8.0}])
def test_an_extended_kalman_batch_equals_separate_fits(options):
    model, data = pendulums()
    data["height"][3, 1] = 50 if "outlier_threshold" in options else 0.5
    est = skda.KalmanFilter(model, **options).fit(data)
    assert_as_alone(est, data)
    if "outlier_threshold" in options:
        assert est.outliers_[["region", "time", "value"]].values.tolist() == [["north", 1.2, 50]]


def test_the_model_is_matched_to_the_series_by_label():
    model, data = pendulums()
    whole = skda.KalmanFilter(model).fit(data).analysis_
    some = data.isel(region=[2, 0]).transpose("region", ...)
    xr.testing.assert_allclose(
        skda.KalmanFilter(model).fit(some).analysis_, whole.isel(region=[2, 0])
    )
    with pytest.raises(ValueError, match="no entry for the series region='south'"):
        skda.KalmanFilter(model).fit(data.assign_coords(region=["east", "south", "west"]))


def ring(sensor, size=12):
    """Given members and no model noise, so that one update draws nothing that matters."""
    rng = np.random.default_rng(1)
    white = rng.normal(size=(10, 3, size))
    # Only the second is smooth, so that the automatic radii differ.
    white[:, 1] = sum(np.roll(white[:, 1], k, 1) for k in range(6)) / 2
    members = xr.DataArray(white, {"member": range(10), "region": REGIONS, "cell": range(size)})
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.9 * x + 0.2 * x.roll(1).sin()),
        {"y": sensor},
        members,
        t0=0,
        periodic=True,
        independent="region",
    )
    return model, simulated(model, [1])


def poisson(y, x, p):
    return y * x - x.exp() - torch.lgamma(y + 1)


def counts(**options):
    return skda.Sensor(
        log_prob=poisson, sampler=lambda x, p, rng: rng.poisson(np.exp(x)), **options
    )


SENSORS = {
    "direct": skda.Sensor(noise_std=0.5),
    "arctan": skda.Sensor(lambda x, p: x.atan(), noise_std=0.1, pointwise=True),
    "mixing": skda.Sensor(lambda x, p: (x[::2] + x[1::2] / 4).tanh(), noise_std=0.2),
    "correlated": skda.Sensor(noise_cov=0.2 * np.eye(12) + 0.1),
    "stations": skda.Stations(noise_std=0.3, coords={"cell": [0.5, 3.2, 7.7, 9.1]}),
    "angles": skda.Sensor(lambda x, p: x / 4, noise_std=0.1, period=6.0),
    "black box": skda.Sensor(skda.black_box(lambda x, p: np.tanh(x[:5])), noise_std=0.2),
    "counts": counts(pointwise=True),
    "placeless counts": counts(),
}
ENSEMBLES = {
    "global": partial(skda.EnsembleKalmanFilter, localization_radius=None),
    "local": partial(skda.EnsembleKalmanFilter, localization_radius=5.0),
    "automatic": partial(skda.EnsembleKalmanFilter, localization_radius="auto"),
    "score": skda.EnsembleScoreFilter,
    "diagonal": partial(skda.EnsembleScoreFilter, prior_score="diagonal"),
}


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@pytest.mark.parametrize(
    ("name", "sensor"),
    [(n, s) for n in ENSEMBLES for s in SENSORS if "counts" not in s or n in ("score", "diagonal")],
)
def test_one_update_of_given_ensembles_is_that_of_each_alone(name, sensor):
    model, data = ring(SENSORS[sensor])
    settings = {"shock_recovery": False} if name in ("score", "diagonal") else {}
    est = ENSEMBLES[name](model, **settings).fit(data)
    assert_as_alone(est, data, rtol=1e-5, atol=1e-5)
    if name == "automatic":
        assert len(np.unique(est.analysis_["localization_radius"])) > 1


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
def test_a_shock_widens_its_own_series_alone(prior_score):
    model, data = ring(SENSORS["direct"])
    calm = skda.EnsembleScoreFilter(model, prior_score=prior_score, random_state=0).fit(data)
    data["y"][0, 2] += 30
    shocked = clone(calm).fit(data).analysis_
    xr.testing.assert_allclose(shocked.isel(region=[0, 1]), calm.analysis_.isel(region=[0, 1]))
    assert shocked["shocked"][0, 2] > 0.5 and abs(shocked["state"] - data["y"])[0, 2].max() < 2


LARGE = {
    "sqrt": partial(skda.EnsembleKalmanFilter, n_members=4000),
    "perturbed": partial(skda.EnsembleKalmanFilter, n_members=4000, method="perturbed"),
    "score": partial(skda.EnsembleScoreFilter, n_members=4000, shock_recovery=False),
    "bootstrap": partial(skda.BootstrapParticleFilter, n_particles=20_000),
    "auxiliary": partial(skda.AuxiliaryParticleFilter, n_particles=20_000),
    "regularized": partial(skda.RegularizedParticleFilter, n_particles=20_000),
    "nested": partial(skda.NestedParticleFilter, n_particles=20, n_inner=1000),
}


@pytest.mark.slow
@over(LARGE)
def test_sampled_filters_converge_to_the_kalman_filter_in_every_series(make):
    model = many(linear_model())
    y = simulated(model, range(8))["y"]
    y[:3, 0] = y[5:, -1] = np.nan
    est, exact = make(model).fit(y), skda.KalmanFilter(model).fit(y).analysis_
    for name, tolerance in (("state", 0.12), ("state_std", 0.06), ("log_likelihood", 0.15)):
        assert_allclose(est.analysis_[name], exact[name], atol=tolerance)
    assert_allclose(est.sample(4000).std("sample"), exact["state_std"][-1], atol=0.06)


def forced_walks():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.5 * x + p["push"], noise_std=0.5),
        {"y": skda.Sensor(noise_std=0.7)},
        skda.Gaussian([0.0, 0.0], std=1.0),
        params={"push": st.norm(0, 1)},
        independent="region",
    )
    return model, simulated(model, range(12))


@over(
    {
        "united": partial(skda.UnitedFilter, n_members=1000, shock_recovery=False),
        "augmented": partial(skda.AugmentedEnKF, n_members=3000),
        "regularized": LARGE["regularized"],
        "bootstrap": LARGE["bootstrap"],
    }
)
def test_each_series_has_its_own_posterior_of_the_parameters(make):
    model, data = forced_walks()
    joint = skda.StateSpaceModel(
        skda.Map(lambda z, p: torch.cat([0.5 * z[:2] + z[2], z[2:]]), noise_std=[0.5, 0.5, 0]),
        {"y": skda.Sensor(lambda z, p: z[:2], noise_std=0.7)},
        skda.Gaussian([0.0, 0.0, 0.0], std=1.0),
        independent="region",
    )
    exact, est = skda.KalmanFilter(joint).fit(data["y"].values), make(model).fit(data)
    mean, std = exact.predict(return_std=True)
    assert np.ptp(mean[:, 2].values) > 0.5 and est.params_["push"].dims == ("region",)
    assert_allclose(est.params_["push"], mean[:, 2], atol=0.04)
    assert_allclose(est.params_std_["push"], std[:, 2], rtol=0.15)
    assert_allclose(est.analysis_["state_std"][-1], std[:, :2], rtol=0.1)
    assert_allclose(est.sample_params(4000).mean("sample")[:, 0], mean[:, 2], atol=0.05)
    assert est.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.8)


@pytest.mark.parametrize("make", [skda.UnitedFilter, skda.AugmentedEnKF])
@pytest.mark.filterwarnings("ignore:.*drawn anew:skda.FilterWarning")
def test_parameters_that_blow_up_are_dropped_in_their_own_series(make):
    model, data = forced_walks()
    exact = make(model, random_state=0).fit(data).params_["push"]
    limit = by_region([9, 9, float(exact[2]) + 1.0])
    model.set_params(
        dynamics__step=lambda x, p: 0.5 * x + p["push"] + 0 * (p["limit"] - p["push"]).sqrt(),
        params={**model.params, "limit": limit},
    )
    assert_allclose(make(model, random_state=0).fit(data).params_["push"], exact, atol=0.15)


def branching(function):
    return skda.batched(lambda y, x, p: function(y, x, p) if x.sum() else None)


@pytest.mark.parametrize("wrap", [lambda f: f, skda.batched, branching, skda.black_box])
def test_a_log_prob_gets_its_own_series_data_however_it_is_declared(wrap):
    def gaussian(y, x, p):
        assert y.shape == (2,)
        return -((y - x) ** 2 + np.log(2 * np.pi)) / 2

    y = simulated(many(random_walk()), range(3))["y"]
    model = many(random_walk(sensor=skda.Sensor(log_prob=wrap(gaussian))))
    est = skda.BootstrapParticleFilter(model, n_particles=2000, random_state=0).fit(y)
    same = clone(est).set_params(model=many(random_walk())).fit(y)
    assert_allclose(est.analysis_["state"], same.analysis_["state"], atol=1e-9)
    assert est.log_likelihood_ == pytest.approx(same.log_likelihood_)


def test_trajectories_of_each_series_follow_the_kalman_smoother():
    model = many(random_walk())
    y = simulated(model, range(5))["y"]
    est = skda.BootstrapParticleFilter(model, n_particles=5000, random_state=0).fit(y)
    draws, exact = (
        est.sample_trajectories(y, 2000)["state"],
        skda.KalmanFilter(model).fit(y).smooth(y),
    )
    assert_allclose(draws.mean("sample"), exact["state"], atol=0.12)
    assert_allclose(draws.std("sample"), exact["state_std"], atol=0.08)


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@batched_filters
def test_a_batch_streams_saves_and_pickles(make, tmp_path):
    model = many(random_walk())
    y = simulated(model, range(6))["y"]
    whole, est = make(model, outlier_threshold=9.0).fit(y), make(model, outlier_threshold=9.0)
    est.partial_fit(y[0]).partial_fit(y[1:3]).save(tmp_path / "run")
    for twin in (skda.load(tmp_path / "run", est.model), pickle.loads(pickle.dumps(est))):
        xr.testing.assert_identical(twin.partial_fit(y[3:]).analysis_, whole.analysis_)
    assert whole.analysis_["state"].dims == ("time", "region", "component")
    assert whole.sample(2).dims == ("sample", "region", "component")
    assert whole.forecast([6, 7])["state"].notnull().all()
    assert whole.transform(y).shape == (6, 6)
    assert whole.get_feature_names_out()[2] == "state_north_0"
    assert np.isfinite(make(model, dtype="float32").fit(y).log_likelihood_)
    with pytest.raises(ValueError, match="independent"):
        skda.load(tmp_path / "run", many(est.model, None))


@pytest.mark.parametrize(
    ("make", "size"),
    [
        (FILTERS["united"], "n_members"),
        (FILTERS["augmented"], "n_members"),
        (FILTERS["auxiliary"], "n_particles"),
    ],
)
def test_a_running_batch_changes_its_size(make, size):
    model = many(random_walk())
    y = simulated(model, range(4))["y"]
    est = make(model, random_state=0).fit(y[:3]).set_params(**{size: 400}).partial_fit(y[3])
    assert est.ensemble_.sizes == {"member": 400, "region": 3, "component": 2}
    assert_allclose(est.state_, skda.KalmanFilter(model).fit(y).state_, atol=0.6)


@over({"rao-blackwell": FILTERS["rao-blackwell"]}, NEURAL, DIRECT, SMOOTHERS)
def test_the_other_estimators_refuse(make):
    model = many(random_walk())
    with pytest.raises(ValueError, match=r"one series.*independent='region'"):
        make(model).fit(simulated(model, range(3)))


def test_large_states_are_taken_one_at_a_time():
    model = skda.systems.lorenz96(300, initial=skda.Gaussian(np.full(300, 2.0), std=1.0))
    model = many(model)
    data = simulated(model, 0.05 * np.arange(1, 9))
    for make in (
        skda.EnsembleScoreFilter,
        partial(skda.EnsembleKalmanFilter, localization_radius=6),
    ):
        error = skda.metrics.rmse(
            make(model, random_state=0).fit(data).state_, data["truth"][-1], "component"
        )
        assert (error < 0.7).all()


def test_a_masked_field_with_dates_runs_for_each_series():
    model, one = ocean()
    data = xr.concat([one, 2 * one, one.roll(time=2)], pd.Index(REGIONS, name="region"))
    assert_as_alone(skda.KalmanFilter(many(model)).fit(data), data)


def test_pixels_are_series_over_two_dimensions_and_land_is_masked():
    _, data = ocean()
    first = xr.zeros_like(data["truth"][0]).where(data["truth"][0].notnull()).drop_vars("time")
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["memory"] * x, noise_std=0.5),
        {"sst": skda.Sensor(noise_std=0.3)},
        skda.Gaussian(first, std=1.0),
        params={"memory": xr.DataArray([0.5, 0.6, 0.7, 0.8], {"lat": data["lat"]})},
        independent=("lat", "lon"),
    )
    result = skda.KalmanFilter(model).fit(data).analysis_
    assert (result["state"].isnull() == data["truth"].isnull()).all()
    one = clone(model).set_params(independent=None, initial__mean=0.0, params__memory=0.7)
    pixel = data["sst"].isel(lat=2, lon=3, drop=True)
    assert_allclose(result["state"][:, 2, 3], skda.KalmanFilter(one).fit(pixel).analysis_["state"])
    table = data["sst"].to_dataframe().reset_index()
    assert_allclose(skda.KalmanFilter(model).fit(table).analysis_["state"], result["state"])


def levels(**options):
    dynamics = skda.Map(
        lambda x, p: 0.9 * x + p.get("rain", 0), noise_std=0.5, dt=options.pop("dt", None)
    )
    sensors, initial = {"y": skda.Sensor(noise_std=1.0)}, skda.Gaussian([1.0], std=1.0)
    return skda.StateSpaceModel(dynamics, sensors, initial, independent="region", **options)


def wide_levels():
    y = simulated(levels(), range(6))["y"].squeeze(drop=True)
    y[0] = [0.5, 1.0, 1.5]
    return y


FORMS = {
    "long": lambda y: y.to_dataframe().reset_index().sample(frac=1, random_state=0),
    "long, gaps dropped": lambda y: y.to_dataframe().reset_index().dropna(),
    "categories": lambda y: y.to_dataframe().reset_index().astype({"region": "category"}),
    "time as index": lambda y: y.to_dataframe().reset_index("region"),
    "two levels": lambda y: y.to_dataframe().swaplevel(),
    "series": lambda y: y.to_series().rename(None),
    "columns": lambda y: y.to_pandas(),
    "unnamed columns": lambda y: y.to_pandas().rename_axis(columns=None),
    "columns by variable": lambda y: y.to_dataframe().unstack("region"),
    "dict of columns": lambda y: y.to_dataframe().reset_index().to_dict("list"),
    "dict of arrays": lambda y: {"time": y["time"].values, "region": REGIONS, "y": y.values},
    "bare": lambda y: y.values,
    "bare with components": lambda y: y.values[..., None],
    "transposed": lambda y: y.T,
    "chunks": lambda y: y.chunk(time=2),
    "samples": skda.as_samples,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same(form):
    y, model = wide_levels(), levels(dt=1 if "dropped" in form else None)
    right = skda.KalmanFilter(levels()).fit(y).analysis_
    result = skda.KalmanFilter(model).fit(FORMS[form](y)).analysis_
    xr.testing.assert_allclose(result, right.drop_vars("region") if "bare" in form else right)


@pytest.mark.parametrize(
    "row",
    [
        lambda y: y.values,
        lambda y: {"time": int(y["time"]), "y": y.values},
        lambda y: {"time": int(y["time"]), "region": REGIONS, "y": y.values},
        lambda y: y.to_series().rename(int(y["time"])),
        lambda y: y.dropna("region").to_dataframe().reset_index(),
        lambda y: y[::-1] if y["time"] else y,
    ],
)
def test_every_form_of_one_time_streams(row):
    y, est = wide_levels(), skda.KalmanFilter(levels(dt=1))
    y[:, 0] = y[:, 0].fillna(0)
    for one in y:
        est.partial_fit(row(one))
    assert_allclose(est.analysis_["state"], clone(est).fit(y).analysis_["state"])


@pytest.mark.slow
@given(
    hs.lists(hs.sets(hs.integers(0, 7), min_size=1), min_size=2, max_size=4),
    hs.booleans(),
    hs.booleans(),
)
def test_ragged_tables_fitted_or_streamed_equal_separate_fits(times, has_t0, has_inputs):
    model = levels(dt=1, t0=-1 if has_t0 else None, inputs=["rain"] if has_inputs else [])
    rows = [(t, f"r{k}") for k, own in enumerate(times) for t in sorted(own)]
    table = pd.DataFrame(rows, columns=["time", "region"])
    table[["y", "rain"]] = np.random.default_rng(0).normal(size=(len(table), 2))
    est, streamed = skda.KalmanFilter(model).fit(table), skda.KalmanFilter(model)
    for _, rows_now in table.groupby("time"):
        streamed.partial_fit(rows_now)
    smoothed = est.smooth(table)
    for label, own in table.groupby("region"):
        one = alone(est, label).fit(own)
        at = {"region": label, "time": own["time"].values}
        for batch, right in (
            (est.analysis_, one.analysis_),
            (streamed.analysis_, one.analysis_),
            (smoothed, one.smooth(own)),
        ):
            xr.testing.assert_allclose(batch.sel(at).drop_vars("region"), right)
        if not has_t0:
            assert (
                est.analysis_["state"]
                .sel(region=label, time=slice(own["time"].min() - 1))
                .isnull()
                .all()
            )
    assert streamed.log_likelihood_ == pytest.approx(est.log_likelihood_)
    xr.testing.assert_allclose(streamed.state_, est.state_)


def test_a_series_that_joins_a_saved_particle_filter_is_tracked(tmp_path):
    y = wide_levels()
    est = skda.BootstrapParticleFilter(levels(), n_particles=20_000, random_state=0)
    est.fit(y[:2, 1:]).partial_fit(y[2:4]).save(tmp_path / "run")
    result = skda.load(tmp_path / "run", levels()).partial_fit(y[4:]).analysis_
    late = skda.KalmanFilter(levels()).fit(y[2:, :1]).analysis_["state"]
    assert result["region"].values.tolist() == REGIONS and result["state"][:2, 0].isnull().all()
    assert_allclose(result["state"][2:, :1], late, atol=0.03)
    assert_allclose(
        result["state"][:, 1:],
        skda.KalmanFilter(levels()).fit(y).analysis_["state"][:, 1:],
        atol=0.03,
    )


def test_predict_takes_other_series_and_leaves_the_run_alone():
    y = wide_levels()
    est, right = skda.KalmanFilter(levels()).fit(y[:, :2]), skda.KalmanFilter(levels()).fit(y)
    xr.testing.assert_allclose(est.predict(y[:, 2:]), right.analysis_["state"][:, 2:])
    assert est.predict(y.assign_coords(time=y["time"] + 6)).sizes["region"] == 3
    assert est.partial_fit(y[0, :2].assign_coords(time=6)).state_.sizes["region"] == 2


def test_a_grid_search_and_the_truth_score_all_series():
    model = levels()
    data = simulated(model, range(20), range(30))
    grid = {"model__dynamics__noise_std": [0.1, 0.5, 2.0]}
    search = GridSearchCV(skda.KalmanFilter(model), grid, cv=TimeSeriesSplit(2))
    est = search.fit(skda.as_samples(data)).best_estimator_
    assert est.model.dynamics.noise_std == 0.5
    error = float(skda.metrics.rmse(est.analysis_["state"], data["truth"]))
    assert est.score(data, data["truth"][:, ::-1]) == pytest.approx(-error)
    table = skda.compare([est], data, data["truth"])
    assert table["rmse"].item() == pytest.approx(error) and 0.85 < table["coverage"].item() < 0.95


def fragile():
    """The northern series blows up at time 2."""
    model = levels(params={"end": by_region([9, 1, 9])})
    model.set_params(dynamics__step=lambda x, p, t: 0.9 * x + 0 * (p["end"] - t - 0.5).sqrt())
    return model


@batched_filters
def test_a_series_that_fails_is_named_or_set_aside(make, tmp_path):
    y = wide_levels()
    est = make(fragile()).fit(y[:2])
    with pytest.raises(FloatingPointError, match=r"Series region='north'.*time 2.*set_aside"):
        est.partial_fit(y[2:])
    assert est.analysis_.sizes["time"] == 2 and est.failures_.empty
    with pytest.warns(skda.FilterWarning) as caught:
        est.set_params(on_failure="set_aside").partial_fit(y[2:4])
    assert any("region='north'" in str(w.message) and "failures_" in str(w.message) for w in caught)
    est.save(tmp_path / "run")
    est = skda.load(tmp_path / "run", est.model)
    assert est.failures_[["region", "time"]].values.tolist() == [["north", 2]]
    assert est.analysis_["state"].isnull().sum(["time", "component"]).values.tolist() == [0, 2, 0]
    for result in (est.state_, est.sample(2)[0], est.forecast([4])["state"][0]):
        assert result.isnull().values.ravel().tolist() == [False, True, False]


def test_the_series_that_go_on_are_not_disturbed():
    y = wide_levels()
    with pytest.warns(skda.FilterWarning):
        est = skda.KalmanFilter(fragile(), on_failure="set_aside").fit(y)
    right = skda.KalmanFilter(levels()).fit(y).analysis_
    xr.testing.assert_allclose(est.analysis_.isel(region=[0, 2]), right.isel(region=[0, 2]))
    with pytest.raises(FloatingPointError, match="Every series has failed"):
        clone(est).fit(y[:, 1:2])


def test_data_that_no_particle_explains_names_its_series():
    y = wide_levels()
    y[3, 2] = 1e4
    with pytest.raises(ValueError, match=r"Series region='west': No particle.*time 3"):
        skda.BootstrapParticleFilter(levels(), random_state=0).fit(y)


def test_one_warning_names_the_series_that_diverge():
    y = xr.DataArray(np.zeros((14, 8)), {"time": range(14), "region": range(8)})
    y[::2, 2:7] = 40
    with pytest.warns(
        skda.FilterWarning, match="region=2; region=3; region=4 and 2 more.*diverged"
    ) as caught:
        skda.KalmanFilter(levels()).fit(y)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, lambda y: y.rename(region="place"), r"independent=\['region'\]"),
        ({}, lambda y: FORMS["long"](y).rename(columns={"region": "place"}), "no such column"),
        ({}, lambda y: FORMS["long"](y).rename(columns=str.title), "no such column"),
        ({}, lambda y: FORMS["long"](y).replace("west", "east "), "differ only in their spaces"),
        ({}, lambda y: pd.concat([FORMS["long"](y + k).assign(arm=k) for k in (0, 1)]), "'arm'"),
        ({}, lambda y: FORMS["long"](y).replace({"region": {"east": None}}), "has no 'region'"),
        ({}, lambda y: y.assign_coords(region=["a", "a", "b"]), "each stand once"),
        ({}, lambda y: y.where(y["region"] != "west", np.inf), "infinite.*region='west'"),
        ({"independent": 3}, lambda y: y, "not valid"),
        ({"dynamics__noise_std": by_region([1, 2, 3])}, lambda y: y, "varies between the series"),
        (
            {"inputs": ["rain"]},
            lambda y: xr.Dataset({"y": y, "rain": y.where(y["region"] != "west")}),
            r"region='west'.*'rain' is missing",
        ),
    ],
)
def test_bad_input_is_named(settings, change, message):
    with pytest.raises(ValueError, match=message):
        skda.KalmanFilter(levels().set_params(**settings)).fit(change(wide_levels()))


def test_simulated_series_are_independent_and_have_their_own_parameters():
    model, _ = forced_walks()
    data = simulated(model, range(30), range(400), missing=0)
    assert data["true_push"].std() == pytest.approx(1, abs=0.1)
    late = data["truth"][10:] - 2 * data["true_push"]
    assert late.std("region").mean() == pytest.approx(0.5 / 0.75**0.5, rel=0.03)
    assert (data["y"] - data["truth"]).std("region").mean() == pytest.approx(0.7, rel=0.03)
    with pytest.raises(ValueError, match="which series there are"):
        model.simulate(range(3))


def test_displays_draw_the_series():
    import matplotlib.pyplot as plt

    model, data = forced_walks()
    est = skda.UnitedFilter(model, random_state=0).fit(data)
    states = skda.plot.StateDisplay.from_estimator(est, observations=data["y"], truth=data["truth"])
    assert "region = north" in states.axes_[2, 0].get_title()
    assert_allclose(states.axes_[2, 0].lines[0].get_ydata(), est.analysis_["state"][:, 1, 0])
    traces = skda.plot.ParameterDisplay.from_estimator(est, truth={"push": data["true_push"]})
    assert_allclose(traces.axes_[0, 0].lines[4].get_ydata(), est.analysis_["params"][:, 2, 0])
    assert_allclose(traces.axes_[0, 0].lines[5].get_ydata(), data["true_push"][2].item())
    found = skda.plot.InnovationDisplay.from_estimator(est).axes_[0, 0].lines[0].get_ydata()
    result = est.analysis_
    assert_allclose(found, result["innovation"].weighted(result["n_observed"]).mean("region"))
    plt.close("all")


def test_inputs_come_for_each_series_or_for_all_in_dicts_and_forecasts():
    y, model = wide_levels(), levels(inputs=["rain"])
    rain = xr.ones_like(y).cumsum("region") * y["time"]
    right, est = (
        skda.KalmanFilter(model).fit(xr.Dataset({"y": y, "rain": rain})),
        skda.KalmanFilter(model),
    )
    est.fit({"time": range(4), "y": y.values[:4], "rain": rain.values[:4]})
    for k in (4, 5):
        est.partial_fit({"time": k, "y": y.values[k], "rain": rain.values[k]})
    assert_allclose(est.analysis_["state"], right.analysis_["state"])
    shared = {"time": [6, 7], "rain": [2.0, 0.0]}
    for times in (shared, pd.DataFrame(shared), pd.DataFrame(shared).set_index("time").to_xarray()):
        assert_allclose(right.forecast(times)["state"][1], 0.9 * (0.9 * right.state_ + 2))
    own = pd.DataFrame({"time": 6, "region": REGIONS[::-1], "rain": [3, 2, 1]})
    assert_allclose(right.forecast(own)["state"][0, :, 0], 0.9 * right.state_[:, 0] + [1, 2, 3])
    with pytest.raises(ValueError, match="neither over time nor over the series"):
        est.partial_fit({"time": 6, "y": y.values[0], "rain": [1, 2]})


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@batched_filters
def test_a_batch_makes_nothing_on_the_default_device(make):
    model = many(random_walk())
    y = simulated(model, range(4), range(6))["y"]
    est = make(model, outlier_threshold=3.0, device="cpu")
    expected = clone(est).fit(y[:2, :4]).partial_fit(y[2:]).state_
    with torch.device("meta"):
        est.fit(y[:2, :4]).partial_fit(y[2:])
        assert est.state_.equals(expected) and np.isfinite(est.sample(2)).all()


def test_a_custom_update_sees_one_series_at_a_time():
    class Nudged(skda.CustomFilter):
        def update(self, members, likelihood, generator):
            assert members.shape == (3000, 1)
            return members + likelihood.residuals(members) / 2

    y = wide_levels()[:1]
    assert_allclose(Nudged(levels(), n_members=3000).fit(y).state_[:, 0], (1 + y[0]) / 2)


def test_a_series_that_waits_for_its_inputs_keeps_its_estimate():
    table = pd.DataFrame({"time": [0, 0, 1, 1, 2], "region": list("ababa"), "y": 2.0, "rain": 1.0})
    est = skda.KalmanFilter(levels(inputs=["rain"])).fit(table)
    ended = est.analysis_["state"].sel(region="b")
    assert ended[2].isnull() and est.state_.sel(region="b") == ended[1]


def test_a_pandas_series_over_the_labels_is_matched_like_a_data_array(tmp_path):
    y, rain, first = wide_levels(), by_region([1.0, 2, 3]), by_region([5.0, 0, -5])
    right = levels(params={"rain": rain}).set_params(initial__mean=first)
    model = levels(params={"rain": rain.to_series()[::-1]}).set_params(
        initial__mean=first.to_series()[::-1]
    )
    skda.KalmanFilter(model).fit(y).save(tmp_path / "run")
    est = skda.load(tmp_path / "run", model)
    xr.testing.assert_allclose(est.analysis_, skda.KalmanFilter(right).fit(y).analysis_)
    assert skda.log_likelihood(est, y).item() == pytest.approx(est.log_likelihood_)
    assert model.simulate([0], 0)["truth"].sel(region="east") > 1


@pytest.mark.parametrize(
    "factor",
    [
        lambda p: torch.linalg.cholesky(p["k"].reshape(1, 1))[0, 0],
        lambda p: p["k"].new_ones(2).gather(0, (3 - 2 * p["k"]).long()[None])[0],
    ],
)
@pytest.mark.cpu_only  # on a GPU, an index out of range ends the process's CUDA context
def test_a_torch_function_that_raises_for_one_series_sets_it_aside(factor):
    model = levels(params={"k": by_region([1.0, -1.0, 1.0])})
    model.set_params(dynamics__step=lambda x, p: 0.9 * x * factor(p))
    with pytest.warns(skda.FilterWarning, match="region='north'"):
        est = skda.KalmanFilter(model, on_failure="set_aside").fit(wide_levels())
    right = skda.KalmanFilter(levels()).fit(wide_levels()).analysis_
    xr.testing.assert_allclose(est.analysis_.isel(region=[0, 2]), right.isel(region=[0, 2]))
