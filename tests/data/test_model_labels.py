"""What a model declares in pandas or polars is matched to the state by its labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats as st
import xarray as xr
from numpy.testing import assert_allclose

import skda

NAMES, OTHER = ["b", "c", "a"], ["a", "b", "c"]
MEAN = xr.DataArray(np.zeros(3), {"site": NAMES})
STD = pd.Series([1.0, 2, 3], NAMES)
COV = pd.DataFrame([[4.0, 1, 0], [1, 2, -1], [0, -1, 3]], NAMES, NAMES)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 3)), columns=NAMES)

VECTORS = {
    "unnamed": lambda v: v[OTHER],
    "named": lambda v: v[OTHER].rename_axis("site"),
    "misnamed": lambda v: v[OTHER].rename_axis("gauge"),
    "by position": lambda v: v.reset_index(drop=True),
    "polars column": lambda v: pl.DataFrame({"site": OTHER, "value": v[OTHER].to_numpy()}),
    "polars row": lambda v: pl.DataFrame({name: [v[name]] for name in OTHER}),
    "polars series": lambda v: pl.Series(v.to_numpy()),
}
MATRICES = {
    "unnamed": lambda m: m.loc[OTHER, OTHER[::-1]],
    "one name": lambda m: m.loc[OTHER, OTHER].rename_axis(index="site", columns="site"),
    "xarray": lambda m: xr.DataArray(m.loc[OTHER, OTHER[::-1]], dims=("to", "from")),
    "polars": lambda m: pl.DataFrame({"": OTHER} | {n: m.loc[OTHER, n].to_numpy() for n in OTHER}),
}


def result(step=lambda x, p: x, mean=MEAN, data=DATA, **changes):
    model = skda.StateSpaceModel(
        skda.Map(step, noise_std=1.0, dt=1), skda.Sensor(noise_std=1.0), skda.Gaussian(mean, 1.0)
    )
    for name in (name for name in list(changes) if name.endswith("cov")):
        changes[name.removesuffix("cov") + "std"] = None
    found = skda.KalmanFilter(model.set_params(**changes)).fit(data).analysis_
    return np.stack([found["state"], found["state_std"]])


@pytest.mark.parametrize("form", VECTORS)
def test_vectors_are_matched_by_label(form):
    def run(vector):
        stds = dict.fromkeys(["initial__std", "dynamics__noise_std", "sensors__noise_std"], vector)
        return result(lambda x, p: x + p["v"], params={"v": vector}, bounds=(None, vector), **stds)

    assert_allclose(run(VECTORS[form](STD)), run(STD.to_numpy()))


@pytest.mark.parametrize("form", MATRICES)
def test_matrices_are_matched_along_both_axes(form):
    def run(cov, drift):
        covs = dict.fromkeys(["initial__cov", "dynamics__noise_cov", "sensors__noise_cov"], cov)
        return result(lambda x, p: p["A"] @ x, params={"A": drift}, **covs)

    drift, given = COV * [0.1, 0.2, 0.3], MATRICES[form]
    assert_allclose(run(given(COV), given(drift)), run(COV.to_numpy(), drift.to_numpy()))


def test_the_rows_of_a_covariance_with_no_index_follow_its_columns():
    cov = pl.DataFrame({name: COV.loc[OTHER, name].to_numpy() for name in OTHER})
    assert_allclose(result(initial__cov=cov), result(initial__cov=COV.to_numpy()))


def test_a_multiindex_stands_for_several_dimensions():
    mean = xr.DataArray(np.zeros((2, 3)), {"kind": ["u", "t"], "site": NAMES})
    std = mean.copy(data=np.arange(1.0, 7).reshape(2, 3))
    long = std.to_series().swaplevel().sort_index()
    cov = pd.DataFrame(np.diag(long**2), long.index, long.index)
    nothing = np.full((1, 2, 3), np.nan)
    for spread in ({"std": long}, {"std": long.unstack().rename_axis(None)}, {"cov": cov}):
        changes = {f"initial__{name}": value for name, value in spread.items()}
        assert_allclose(result(mean=mean, data=nothing, **changes)[1, 0], std)


def test_a_series_may_name_the_variables():
    mean = xr.Dataset({"b": 0.0, "c": 0.0, "a": 0.0})
    for initial in (
        skda.Gaussian(mean, STD[OTHER]),
        skda.Gaussian(mean, cov=COV.loc[OTHER, OTHER]),
    ):
        est = skda.KalmanFilter(
            skda.StateSpaceModel(None, {"a": skda.Sensor(noise_std=1)}, initial)
        )
        std = est.fit({"a": np.nan}).predict(return_std=True)[1].to_array()
        assert_allclose(std, STD if initial.cov is None else np.diag(COV) ** 0.5)


@pytest.mark.parametrize("form", ["unnamed", "named", "polars column", "polars row"])
def test_a_series_as_the_mean_labels_the_state(form):
    found = result(mean=VECTORS[form](STD), initial__std=STD)
    assert_allclose(found[..., [1, 2, 0]], result(mean=MEAN + STD.values, initial__std=STD.values))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_a_table_is_an_ensemble(make):
    values = np.random.default_rng(0).normal(size=(6, 3))
    members = xr.DataArray(values, {"site": NAMES}, ("member", "site"))
    table = make({name: members.sel(site=name).values for name in OTHER})
    assert_allclose(result(initial=table)[..., [1, 2, 0]], result(initial=members))
    model = skda.StateSpaceModel(None, skda.Sensor(noise_std=STD), skda.Gaussian(MEAN))
    est = skda.EnsembleKalmanFilter(model, localization_radius=None)
    found = est.analyze(table, DATA[:1])
    assert type(found) is make
    assert_allclose(found[NAMES].to_numpy(), est.analyze(members, DATA[:1]))


@pytest.mark.parametrize(
    "changes",
    [
        {"initial__std": STD.rename({"a": "z"})},
        {"initial__std": STD[:2]},
        {"sensors__noise_std": STD.set_axis(list("xyz"))},
        {"initial__cov": COV.rename(columns={"a": "z"})},
        {"params": {"v": STD.rename({"a": "z"})}},
    ],
)
def test_labels_that_cannot_be_matched_are_refused(changes):
    with pytest.raises(ValueError, match=r"label|no entry|every unmasked"):
        result(**changes)


def test_a_parameter_with_labels_of_its_own_keeps_its_order():
    own = pd.Series({"slope": 2.0, "base": 1.0})
    found = result(lambda x, p: p["v"][0] * x + p["v"][1], params={"v": own})
    assert_allclose(found, result(lambda x, p: 2 * x + 1))


def test_a_covariates_columns_are_matched():
    def run(table):
        return result(lambda x, p: x + p["v"], params={"v": skda.Covariate(table)})

    expected = run(pd.DataFrame(DATA.to_numpy()))
    assert_allclose(run(DATA[OTHER]), expected)
    polars = pl.DataFrame({"time": [0, 1, 2]} | {name: DATA[name].to_numpy() for name in OTHER})
    assert_allclose(run(polars), expected)


def test_an_input_keeps_the_order_that_it_first_came_in():
    def run(order):
        rain = xr.DataArray(DATA.to_numpy(), {"time": range(3), "gauge": NAMES})
        data = xr.Dataset({"y": ("time", [np.nan] * 3), "rain": rain})
        step = skda.Map(lambda x, p: x + p["rain"][0])
        model = skda.StateSpaceModel(
            step, skda.Sensor(noise_std=1), skda.Gaussian([0]), inputs="rain"
        )
        est = skda.KalmanFilter(model).fit(data.isel(time=[0]))
        return est.partial_fit(data.isel(time=[1, 2]).sel(gauge=order)).state_

    assert_allclose(run(OTHER), DATA["b"][1:].sum())


def test_a_priors_arguments_are_matched():
    def run(prior):
        sensor = skda.Sensor(lambda x, p: x + p["bias"], noise_std=1.0, pointwise=True)
        model = skda.StateSpaceModel(
            skda.Map(lambda x, p: x), sensor, skda.Gaussian(MEAN, 1.0), {"bias": prior}
        )
        return skda.AugmentedEnKF(model, random_state=0).fit(DATA).params_["bias"]

    expected = run(st.norm(10 * STD.values, STD.values))
    assert_allclose(run(st.norm(10 * STD[OTHER], scale=STD[::-1])), expected)
    found = result(initial=st.norm(STD, STD[OTHER]))
    assert_allclose(found, result(initial=st.norm(STD.values, STD.values), data=DATA.to_numpy()))


def test_stations_take_their_places_and_noise_by_name():
    places = pd.Series([0.0, 1, 2], NAMES)
    sensor = skda.Stations(noise_std=STD[OTHER], coords={"x": places[::-1]})
    data = xr.DataArray([[10.0, 2.0]], {"time": [0], "station": ["a", "b"]})
    found = result(mean=xr.DataArray(np.zeros(3), {"x": [0.0, 1, 2]}), sensors=sensor, data=data)
    assert_allclose(found[0, 0], [1, 0, 1])


@pytest.mark.parametrize("form", ["unnamed", "named", "polars column"])
def test_values_for_independent_series_are_matched(form):
    def run(vector):
        data = xr.DataArray(DATA.to_numpy(), {"time": range(3), "site": NAMES})
        changes = {"params": {"v": vector}, "sensors__noise_std": vector, "initial__std": vector}
        return result(lambda x, p: x + p["v"], [0.0], data, independent="site", **changes)

    assert_allclose(run(VECTORS[form](STD)), run(STD.rename_axis("site").to_xarray()))


def test_a_mean_that_could_label_the_state_or_the_series_is_refused():
    data = xr.DataArray(np.zeros((1, 3, 3)), {"site": NAMES}, ("time", "site", "component"))
    with pytest.raises(ValueError, match="rename_axis"):
        result(mean=STD, data=data, independent="site")


def test_metrics_take_a_series_over_the_states_labels():
    assert skda.metrics.rmse(MEAN + STD.values, STD[OTHER]) == 0


def biased(prior):
    sensor = skda.Sensor(lambda x, p: x + p["bias"], noise_std=1.0, pointwise=True)
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x), sensor, skda.Gaussian(MEAN), {"bias": prior}
    )


@pytest.mark.parametrize("form", ["unnamed", "polars column"])
def test_values_that_are_passed_to_a_call_are_matched(form, tmp_path):
    bias, est = VECTORS[form](STD), skda.KalmanFilter(biased(np.zeros(3)))
    expected = st.norm(STD.values).logpdf(DATA).sum()
    assert skda.log_likelihood(est, DATA, {"bias": bias}).item() == pytest.approx(expected)
    assert_allclose(
        est.model.simulate(range(400), 0, {"bias": bias})["y"].mean("time"), STD, atol=0.2
    )
    skda.KalmanFilter(biased(bias)).fit(DATA).save(tmp_path / "run")
    assert skda.load(tmp_path / "run", biased(bias)).log_likelihood_ == pytest.approx(expected)


def test_a_search_keeps_a_labelled_prior_in_the_states_order():
    prior = st.uniform(STD[OTHER] - 0.5, 1)
    search = skda.MaximumLikelihood(skda.KalmanFilter(biased(prior)), random_state=0)
    assert_allclose(search.fit(DATA - DATA.mean() + STD).params_["bias"], STD, atol=0.01)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_an_operator_meets_an_ensemble_in_the_models_order(is_lazy):
    values = np.random.default_rng(0).normal(size=(6, 3))
    members = xr.DataArray(values, {"site": NAMES}, ("member", "site"))
    sensor = skda.Sensor(lambda x, p: x[:1], noise_std=0.5)
    est = skda.EnsembleKalmanFilter(
        skda.StateSpaceModel(None, sensor, skda.Gaussian(MEAN)), localization_radius=None
    )
    other = members.sel(site=OTHER).chunk(site=2) if is_lazy else members.sel(site=OTHER)
    found = est.analyze(other, [[2.0]])
    assert found.chunks == other.chunks
    xr.testing.assert_allclose(found, est.analyze(members, [[2.0]]).sel(site=OTHER))
    with pytest.raises(ValueError, match="Select the same"):
        est.analyze(other[:, :2], [[2.0]])
