"""Labels, ranges and units that settle an answer count; those that leave two are refused."""

import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import scipy.stats as st
import xarray as xr
from numpy.testing import assert_allclose

import skda

Q = pint.get_application_registry().Quantity
MEAN = pd.Series(0.0, ["n", "s", "w"])


def model(mean=MEAN, step=lambda x, p: x, **changes):
    parts = skda.Map(step, dt=1), skda.Sensor(noise_std=1.0), skda.Gaussian(mean, 1.0)
    return skda.StateSpaceModel(*parts, t0=0).set_params(**changes)


def fitted(data, *args, **changes):
    return skda.KalmanFilter(model(*args, **changes)).fit(data)


def row(**values):
    return pd.DataFrame(values, pd.Index([1], name="time"))


NOISE = pd.Series({"a": 1.0, "b": 2.0})
COV = pd.DataFrame(np.diag(NOISE**2), NOISE.index, NOISE.index)
NAMING = {
    "series": {"noise_std": NOISE},
    "named": {"noise_std": NOISE.rename_axis("gauge")},
    "dict": {"noise_std": NOISE.to_dict()},
    "covariance": {"noise_cov": COV},
    "polars": {"noise_cov": pl.DataFrame({name: COV[name].to_numpy() for name in COV})},
    "period": {"noise_std": [1.0, 2.0], "period": 1e3 * NOISE},
}


@pytest.mark.parametrize("n_cells", [2, 3])
@pytest.mark.parametrize("form", NAMING)
def test_a_sensors_labels_name_its_outputs(form, n_cells):
    own = {"mean": MEAN[:n_cells], "sensors": skda.Sensor(lambda x, p: x[:2], **NAMING[form])}
    by_name = xr.DataArray([[10.0, 4]], {"time": [1], "gauge": ["b", "a"]})
    for data in (row(a=4.0, b=10.0), by_name.sortby("gauge"), [[4.0, 10.0]]):
        assert_allclose(fitted(data, **own).state_[:2], [4 / 2, 10 / 5])
    for data, blank in [(row(b=10.0, a=4.0), row(a=np.nan)), (by_name, by_name[:, 1:] * np.nan)]:
        with pytest.raises(ValueError, match="either could be"):
            fitted(data, **own)
        assert_allclose(fitted(blank, **own).partial_fit(data).state_[:2], [4 / 2, 10 / 5])
    assert_allclose(fitted(row(b=10.0), **own).state_[:2], [0, 2], atol=1e-12)
    assert model(**own).simulate([1])["y"][0].to_pandas().index.tolist() == ["a", "b"]


def test_outputs_with_the_states_labels_stand_in_its_order():
    sensor = skda.Sensor(lambda x, p: 1 * x, noise_std=pd.Series({"w": 3.0, "n": 1.0, "s": 2.0}))
    for data in (row(s=10.0, w=30.0, n=2.0), [[2.0, 10.0, 30.0]]):
        assert_allclose(fitted(data, sensors=sensor).state_, [1, 2, 3])


def test_outputs_may_bear_some_of_the_states_labels():
    mean, noise = MEAN.rename_axis("site"), pd.Series({"w": 1.0, "n": 2.0}).rename_axis("site")
    own = {"mean": mean, "sensors": skda.Sensor(lambda x, p: x[[2, 0]], noise_std=noise)}
    assert_allclose(fitted(row(w=4.0, n=5.0), **own).state_, [1, 0, 2], atol=1e-12)
    assert fitted(model(**own).simulate([1]), **own).analysis_["n_observed"] == 2


def test_noise_by_series_names_no_outputs():
    sensor = skda.Sensor(lambda x, p: x[:2], noise_std=NOISE)
    data = xr.DataArray(np.full((1, 2, 2), 10.0), {"time": [1], "s": ["b", "a"], "k": ["u", "v"]})
    found = fitted(data, sensors=sensor, independent="s").state_
    assert_allclose(found.sel(s=["a", "b"])[:, :2], [[5, 5], [2, 2]])


def test_a_dict_gives_spreads_by_label():
    std = {"w": 3.0, "n": 1.0, "s": 2.0}
    est = fitted(row(n=8.0), initial__std=std, dynamics__noise_std=std, sensors__noise_std=std)
    assert_allclose(est.analysis_["state_std"][0] ** 2, [2 / 3, 8, 18])
    with pytest.raises(ValueError, match="not among the model's labels"):
        fitted(row(n=8.0), initial__std=std | {"e": 1.0})


def test_a_square_table_with_no_row_labels_must_be_in_the_states_order():
    def end(columns):
        table = pl.DataFrame({name: {"n": [2.0, 0.0], "s": [1.0, 3.0]}[name] for name in columns})
        own = model(MEAN[:2] + 1, lambda x, p: p["A"] @ x, params={"A": table}, initial__std=0)
        return own.simulate([1])["truth"][0]

    assert_allclose(end("ns"), [3, 3])
    with pytest.raises(ValueError, match="Label it too"):
        end("sn")


SHUFFLED, COUNTED = pd.Series(0.0, [2, 0, 1]), pd.Series([1.0, 2.0, 3.0])
NOTHING = np.full((1, 3), np.nan)


@pytest.mark.parametrize(
    "changes",
    [
        {"initial__std": COUNTED},
        {"sensors__noise_std": COUNTED},
        {"dynamics__noise_cov": pd.DataFrame(np.diag(COUNTED))},
        {"params": {"v": COUNTED}},
        {"params": {"H": pd.DataFrame(np.ones((2, 3)), ["a", "b"])}},
        {"params": {"v": st.norm(COUNTED)}},
        {"params": {"v": skda.Covariate(pd.DataFrame(np.ones((2, 3)), [0.0, 9.0]))}},
        {"data": pd.DataFrame(np.ones((1, 3)))},
        {"mean": COUNTED, "initial__std": COUNTED[[2, 0, 1]]},
    ],
)
def test_a_default_index_beside_the_same_labels_in_another_order_is_refused(changes):
    with pytest.raises(ValueError, match="by label or by position"):
        fitted(**{"data": NOTHING, "mean": SHUFFLED} | changes)


@pytest.mark.parametrize(
    ("std", "expected"),
    [
        (COUNTED.rename_axis("k"), [3, 1, 2]),
        (COUNTED.to_dict(), [3, 1, 2]),
        (COUNTED.to_numpy(), [1, 2, 3]),
        (pl.Series(COUNTED.to_numpy()), [1, 2, 3]),
    ],
)
def test_a_name_or_a_bare_array_settles_it(std, expected):
    found = fitted(NOTHING, SHUFFLED.rename_axis("k"), initial__std=std)
    assert_allclose(found.analysis_["state_std"][0], expected)


@pytest.mark.parametrize(
    "prior",
    [
        st.norm(NOISE),
        st.norm(0, scale=NOISE.rename_axis("s")),
        st.norm(xr.DataArray([1.0, 2.0], dims="s")),
        skda.RandomWalk(st.norm(), NOISE),
    ],
)
def test_a_prior_that_varies_by_series_is_refused(prior):
    own = model([0.0, 0.0], lambda x, p: x + p["a"], params={"a": prior}, independent="s")
    data = xr.DataArray(np.ones((1, 2, 2)), {"time": [1], "s": ["a", "b"]}, ("time", "s", "k"))
    searches = [skda.MaximumLikelihood(skda.KalmanFilter(own))] if hasattr(prior, "rvs") else []
    for est in (skda.AugmentedEnKF(own), *searches):
        with pytest.raises(ValueError, match="shift or scale"):
            est.fit(data)


@pytest.mark.parametrize("is_dataset", [False, True])
@pytest.mark.parametrize("radius", [1500, {"horizontal": None, "x": 1500}])
def test_analyze_measures_in_the_units_of_the_models_grid(radius, is_dataset):
    def field(values, scale=1.0, units="m"):
        x = ("x", scale * np.array([0.0, 1000, 2000]), {"units": units})
        array = xr.DataArray(values, {"x": x}, ("member", "x")[-np.ndim(values) :])
        return array.to_dataset(name="y") if is_dataset else array

    est = skda.EnsembleKalmanFilter(model(field(np.zeros(3))), localization_radius=radius)
    members, data = np.linspace(-1, 1, 8)[:, None] + np.zeros(3), field([2.0, np.nan, np.nan])
    expected = est.analyze(field(members), data)
    found = est.analyze(field(members, 1e-3, "km"), data)
    assert found["x"].values.tolist() == [0, 1, 2] and found["x"].units == "km"
    xr.testing.assert_allclose(found.drop_vars("x"), expected.drop_vars("x"))
    assert ((found["y"] if is_dataset else found)[:, 2] == members[:, 2]).all()


def n_observed(values, valid_range):
    data = xr.DataArray(values, dims="time", attrs={"valid_range": valid_range})
    return fitted(data, 0.0, sensors__noise_std=1e3).analysis_["n_observed"].sum()


def test_a_range_that_has_lost_its_packing_is_refused_though_it_holds_the_values():
    with pytest.raises(ValueError, match="lost the encoding"):
        n_observed([281.0, 330.0], np.int16([-1000, 2000]))


def test_a_range_that_holds_none_of_several_values_is_refused():
    with pytest.raises(ValueError, match="left over from other units"):
        n_observed([8.0, np.nan, 9.0], [200.0, 320.0])
    for values in ([-999.0], [-999.0, np.nan, -999.0], [8.0, 9.0, 280.0]):
        assert n_observed(values, [200.0, 320.0]) == values.count(280.0)


@pytest.mark.parametrize(
    "data",
    [
        [[Q(10.0, "degC"), np.nan], [None, Q(284.15, "K")]],
        [[np.nan, Q(11.0, "degC")], Q(np.array([283.15, np.nan]), "K")],
        {"time": [1, 2], "y": [(Q(50.0, "degF"), np.nan), (np.nan, Q(11.0, "degC"))]},
    ],
)
def test_lists_of_quantities_may_be_nested_and_have_gaps(data):
    mean = xr.DataArray([283.0, 283.0], dims="k", attrs={"units": "K"})
    assert_allclose(fitted(data, mean).state_, [283.075, 283.575])


def test_a_list_of_quantities_with_gaps_is_a_record():
    mean = xr.DataArray(283.0, attrs={"units": "K"})
    for data in ([np.nan, Q(11.0, "degC")], {"time": [1, 2], "y": [Q(11.0, "degC"), None]}):
        assert_allclose(fitted(data, mean).state_, 283.575)
    with pytest.raises(ValueError, match="Give it units too"):
        fitted([Q(11.0, "degC"), 12.0], mean)
