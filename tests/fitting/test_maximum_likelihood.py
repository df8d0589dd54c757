from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import memory, nile, normal_sample, stay
from scipy.optimize import brentq, minimize_scalar

import skda

Y = np.array([0.3, 2.1, 1.4, -0.6, 3.0, 1.2])


def fitted(model, X=Y, make=skda.KalmanFilter, **options):
    return skda.MaximumLikelihood(make(model), **{"n_starts": 2, "random_state": 0} | options).fit(
        X
    )


def assert_normal_fit(est, y, rtol=1e-3):
    n, std = len(y), y.std()
    assert est.params_ == pytest.approx({"mean": y.mean(), "std": std}, abs=rtol * std)
    errors = {"mean": std / n**0.5, "std": std / (2 * n) ** 0.5}
    assert est.params_std_ == pytest.approx(errors, rel=10 * rtol)
    assert est.log_likelihood_ == pytest.approx(st.norm(y.mean(), std).logpdf(y).sum(), abs=rtol)


@pytest.mark.slow
def test_the_nile_gives_the_published_variances_and_statsmodels_errors():
    from statsmodels.tools.numdiff import approx_hess3
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model, flow = nile()
    model.set_params(
        dynamics__noise_std=lambda x, p: p["level"] ** 0.5,
        sensors__volume__noise_std=lambda x, p: p["sensor"] ** 0.5,
        initial__std=1e7,
        params=dict.fromkeys(["sensor", "level"], st.lognorm(2, scale=5000)),
    )
    est, published = fitted(model, flow), np.array([15098.5, 1469.2])
    assert_allclose(list(est.params_.values()), published, rtol=1e-3)
    peer = UnobservedComponents(flow.values, "local level", use_exact_diffuse=True)
    errors = np.linalg.inv(-approx_hess3(published, peer.loglike)).diagonal() ** 0.5
    assert_allclose(list(est.params_std_.values()), errors, rtol=0.01)


@settings(max_examples=5)
@given(shift=hs.floats(-100, 100), scale=hs.floats(0.01, 100))
def test_a_normal_sample_gives_its_closed_forms_wherever_the_priors_lie(shift, scale):
    assert_normal_fit(fitted(normal_sample(), shift + scale * Y), shift + scale * Y)


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.BootstrapParticleFilter, n_particles=2),
        partial(skda.KalmanFilter, dtype="float32"),
    ],
)
def test_so_do_particles_with_nothing_random_and_single_precision(make):
    assert_normal_fit(fitted(normal_sample(), make=make), Y, rtol=0.01)


def test_a_black_box_and_a_long_table_give_the_same():
    box = skda.black_box(lambda x, p: x + p["mean"])
    assert_normal_fit(fitted(normal_sample().set_params(sensors__y__operator=box)), Y)
    table = pd.DataFrame({"time": [0, 0, 1, 1, 1, 2], "x": 0.0, "y": Y})
    model = normal_sample().set_params(
        initial=skda.Gaussian(xr.DataArray([0.0, 0.0], {"x": [-1.0, 1.0]})),
        sensors={"y": skda.Stations(lambda x, p: x + p["mean"], noise_std=1.0)},
        params={"mean": st.norm()},
    )
    est = fitted(model, table, n_starts=1)
    assert_allclose([est.params_["mean"], est.params_std_["mean"]], [Y.mean(), 6**-0.5], 1e-3)


def test_profile_intervals_are_the_closed_form_ones():
    est, n, drop = fitted(normal_sample()), len(Y), st.chi2(1).ppf(0.9)
    found = est.profile_intervals(Y, level=0.9).to_dataarray()
    half = Y.std() * np.expm1(drop / n) ** 0.5
    assert_allclose(found.sel(parameter="mean"), [Y.mean() - half, Y.mean() + half], atol=0.01)
    ratios = [
        brentq(lambda r: n * (np.log(r**2) + r**-2 - 1) - drop, *ends)
        for ends in ((0.1, 1), (1, 9))
    ]
    assert_allclose(found.sel(parameter="std"), Y.std() * np.array(ratios), rtol=0.01)
    with pytest.raises(ValueError, match="not the one that was fitted"):
        est.profile_intervals(Y + 1)
    with pytest.raises(ValueError, match="level=95"):
        est.profile_intervals(Y, 95)


def test_standard_errors_can_be_left_out():
    est, whole = fitted(normal_sample(), standard_errors=False), fitted(normal_sample())
    assert est.params_ == whole.params_
    xr.testing.assert_allclose(est.profile_intervals(Y), whole.profile_intervals(Y), atol=0.01)
    with pytest.raises(AttributeError, match="standard_errors=True"):
        _ = est.params_std_


def test_each_series_gets_its_own_fit_and_a_masked_one_none():
    y = xr.DataArray([Y, 3 * Y + 1, Y], {"site": list("abc"), "time": range(6)}, name="y").T.copy()
    y[0, 1] = np.nan
    first = xr.DataArray([[0.0], [0.0], [np.nan]], {"site": list("abc"), "component": [0]})
    est = fitted(normal_sample().set_params(independent="site", initial__mean=first), y)
    assert_allclose(est.params_["mean"], [*y.mean("time")[:2], np.nan], atol=1e-3)
    assert_allclose(est.params_std_["mean"][1], y[:, 1].std() / 5**0.5, rtol=0.01)
    assert est.best_estimator_.log_likelihood_ == pytest.approx(est.log_likelihood_)
    assert est.trace_["params"].dims == ("iteration", "start", "site", "parameter")


def test_vector_and_discrete_priors_are_searched():
    model = normal_sample(mean=st.norm([0, 0], 3), std=st.randint(1, 30))
    y = np.column_stack([4 * Y, 1 - 4 * Y])
    with pytest.warns(skda.FilterWarning, match=r"\['std'\] are discrete"):
        est = fitted(model.set_params(initial__mean=[0.0, 0.0]), y)
    best = max(range(1, 30), key=lambda s: st.norm(y.mean(0), s).logpdf(y).sum())
    assert est.params_["std"] == best and np.isnan(est.params_std_["std"])
    assert_allclose(est.params_["mean"], y.mean(0), atol=1e-2)


def test_a_bound_is_named_and_its_profile_ends_there():
    with pytest.warns(skda.FilterWarning, match=r"on a bound .* \['mean'\]"):
        est = fitted(normal_sample(mean=st.uniform(2, 5), std=1.0))
    assert est.params_["mean"] == pytest.approx(2, abs=1e-3) and np.isnan(est.params_std_["mean"])
    upper = Y.mean() + ((2 - Y.mean()) ** 2 + st.chi2(1).ppf(0.95) / len(Y)) ** 0.5
    assert_allclose(est.profile_intervals(Y).to_dataarray()[:, 0], [2, upper], atol=0.01)


def test_a_ridge_is_named_and_spares_the_other_errors():
    model = normal_sample(other=st.norm())
    model.set_params(sensors__y__operator=lambda x, p: x + p["mean"] + 5 * p["other"])
    with pytest.warns(skda.FilterWarning, match=r"ridge, along \['mean', 'other'\]"):
        est = fitted(model)
    errors = {"mean": np.inf, "std": Y.std() / 12**0.5, "other": np.inf}
    assert est.params_std_ == pytest.approx(errors, rel=0.01)


def test_a_search_that_is_cut_short_says_so_and_shows_its_progress(capsys):
    with pytest.warns(skda.FilterWarning, match="Raise max_iter"):
        est = fitted(normal_sample(), max_iter=2, verbose=True)
    heights = est.trace_["log_likelihood"]
    assert heights.shape == (2, 2) and (heights.diff("iteration") >= 0).all()
    assert "MaximumLikelihood" in capsys.readouterr().err


def test_several_starts_find_the_higher_of_two_peaks():
    model = normal_sample(mean=st.uniform(-3, 6), std=1.0).set_params(
        initial__mean=[0.0, 0.0],
        sensors__y__operator=lambda x, p: x + torch.stack([3 * p["mean"] ** 2, 0.2 * p["mean"]]),
    )
    est = fitted(model, [[12.0, -0.4]], n_starts=8)
    assert est.params_["mean"] == pytest.approx(-2, abs=1e-3)
    assert est.trace_["params"][-1].max() > 1.9


def test_values_at_which_the_model_fails_are_avoided():
    model = normal_sample(mean=st.norm(0, 3), std=1.0)
    model.set_params(sensors__y__operator=lambda x, p: x + p["mean"].sqrt())
    assert fitted(model).params_["mean"] == pytest.approx(Y.mean() ** 2, rel=1e-3)
    with pytest.raises(ValueError, match=r"at all of 16 draws from the priors"):
        fitted(model.set_params(params={"mean": st.uniform(-2, 1), "std": 1.0}))


def test_an_ensemble_s_rough_likelihood_is_refused():
    model = memory(st.uniform(0, 1), n=3)[0]
    model.set_params(dynamics=skda.Map(lambda x, p, rng: rng.poisson(p["a"] * x.abs() + 5)))
    with pytest.raises(ValueError, match=r"is rough .* Use BootstrapParticleFilter"):
        fitted(model, Y + 5, skda.EnsembleKalmanFilter)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ensemble", "particles"])
def test_random_filters_come_near_the_exact_maximum_and_error(kind):
    model, y, exact = memory(st.uniform(-1, 3), n=20)
    make = partial(skda.EnsembleKalmanFilter, n_members=200, inflation=1.0)
    if kind == "particles":
        model.set_params(dynamics=skda.Map(lambda x, p, rng: rng.normal(p["a"] * x, 1.0)))
        make = partial(skda.BootstrapParticleFilter, n_particles=1000)
    est = fitted(model, y, make, max_iter=16)
    best = minimize_scalar(lambda a: -exact(a), bounds=(-1, 1)).x
    error = 0.01 / (-exact(best + np.array([-0.01, 0, 0.01])) @ [1, -2, 1]) ** 0.5
    assert est.params_["a"] == pytest.approx(best, abs=0.4 * error)
    assert est.params_std_["a"] == pytest.approx(error, rel=0.25)
    assert est.log_likelihood_ == pytest.approx(exact(best), abs=0.3)
    if kind == "particles":
        ends = est.profile_intervals(y, 0.8).to_dataarray().values.ravel()
        assert_allclose(exact(best) - exact(ends), st.chi2(1).ppf(0.8) / 2, atol=0.4)


@pytest.mark.slow
def test_iterated_filtering_finds_a_first_state_and_leaves_a_drift_to_the_filter():
    model = skda.StateSpaceModel(
        skda.Map(stay, noise_std=0.1),
        skda.Sensor(lambda x, p: x + p["bias"], noise_std=1.0),
        lambda p: [p["first"]],
        params={"first": st.norm(0, 3), "bias": skda.RandomWalk(st.norm(0, 0.1), 0.05)},
        t0=-1,
    )
    y = pd.Series(Y + 3, pd.RangeIndex(6, name="time"))
    est = fitted(model, y, partial(skda.BootstrapParticleFilter, n_particles=200), max_iter=20)
    assert est.params_ == pytest.approx({"first": y.mean()}, abs=0.15)
    assert est.params_std_["first"] == pytest.approx(0.46, rel=0.2)
    assert list(est.best_estimator_.params_) == ["bias"]
