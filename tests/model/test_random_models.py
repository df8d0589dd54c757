"""Steps that draw from rng, accumulators, a first state from the parameters, and covariates."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import FILTERS, over, small_prior
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose, assert_array_equal
from references import stay
from sklearn.base import clone

import skda
from skda.model.calling._draws import NumpyDraws

SEEN = skda.Sensor(noise_std=1.0)
REPORTS = pd.Series([1, 2, np.nan, 1, 0], pd.RangeIndex(1, 6, name="time"), name="cases")
DRAWING = over(FILTERS, without=["kalman", "samples"])


def draws_of(draw, n=4000, wrap=lambda f: f):
    """Of one call in a step, through the public interface."""
    shape = np.shape(draw(NumpyDraws(0))) or (1,)
    step = wrap(lambda x, p, rng: 0 * x + draw(rng))
    model = skda.StateSpaceModel(skda.Map(step), SEEN, skda.Gaussian(np.zeros(shape)))
    est = skda.BootstrapParticleFilter(model, n_particles=n, random_state=0)
    return est.fit(np.full((2, *shape), np.nan)).ensemble_.values.reshape(n, -1)


@pytest.mark.parametrize(
    ("name", "arguments"),
    {
        "normal": (1.0, 2.0),
        "standard_normal": (),
        "lognormal": (0.2, 0.5),
        "standard_t": (5,),
        "uniform": (-1, 3),
        "random": (),
        "integers": (2, 7),
        "choice": ([1.0, 5.0, 7.0],),
        "laplace": (1, 2),
        "logistic": (1, 2),
        "gamma": (0.4, 3.0),
        "standard_gamma": (2.0,),
        "exponential": (3.0,),
        "standard_exponential": (),
        "weibull": (1.5,),
        "chisquare": (3,),
        "beta": (2, 5),
        "dirichlet": ([1.0, 2.0, 4.0],),
        "poisson": (3.5,),
        "negative_binomial": (3, 0.4),
        "geometric": (0.3,),
        "binomial": (20, 0.3),
        "multinomial": (12, [0.2, 0.5, 0.3]),
        "multivariate_normal": ([1.0, 0.0], [[2.0, -1.0], [-1.0, 1.0]]),
    }.items(),
)
def test_rng_draws_what_numpy_draws(name, arguments):
    ours = draws_of(lambda rng: getattr(rng, name)(*arguments))
    theirs = getattr(np.random.default_rng(0), name)(*arguments, size=4000).reshape(4000, -1)
    mixing = np.arange(1.0, ours.shape[1] + 1)
    for a, b in (*zip(ours.T, theirs.T, strict=True), (ours @ mixing, theirs @ mixing)):
        assert st.ks_2samp(a, b, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("wrap", [lambda f: f, skda.black_box], ids=["torch", "numpy"])
def test_euler_multinomial_shares_exits_by_their_rates(wrap):
    exits = draws_of(lambda rng: rng.euler_multinomial(50, [1.0, 3.0], 0.2), 2000, wrap)
    chances = (1 - np.exp(-0.8)) * np.array([0.25, 0.75])
    assert_allclose(exits.mean(0), 50 * chances, rtol=0.03)
    assert_allclose(np.cov(exits.T), 50 * (np.diag(chances) - np.outer(chances, chances)), rtol=0.2)


@given(
    hs.integers(0, 10**7), hs.lists(hs.sampled_from([0.0, 1e-9, 0.3, 1e6]), min_size=1, max_size=4)
)
def test_no_more_leave_a_compartment_than_are_in_it(n, rates):
    exits = draws_of(lambda rng: rng.euler_multinomial(n, rates, 0.5), 20)
    assert (exits >= 0).all() and (exits == exits.round()).all() and (exits.sum(1) <= n).all()
    assert not exits[:, np.equal(rates, 0)].any()


def infect(x, p, dt, rng):
    """For torch and NumPy alike."""
    new = rng.binomial(x["S"], 1 - np.e ** (-p["beta"] * x["I"] / 9 * dt))
    gone = rng.binomial(x["I"], 1 - np.e**-dt)
    return {"S": x["S"] - new, "I": x["I"] + new - gone, "total": x["total"] + gone}


def outbreak(step=infect, **options):
    reports = skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(x["total"] + 0.2))
    return skda.StateSpaceModel(
        skda.Map(step, dt=0.5),
        {"cases": reports},
        lambda p: {"S": 9 - p["first"], "I": p["first"], "total": 0},
        params={"beta": 2.5, "first": 2},
        accumulators={"total": "row"},
        t0=0,
        bounds=(0, None),
    ).set_params(**options)


def exact_outbreak():
    """The forward algorithm over all counts: log p(y), and the last mean of the infected."""
    belief, evidence = {(7, 2, 0): 1.0}, 0.0
    for y in REPORTS:
        for half in range(2):
            before, belief = belief, {}
            for (s, i, total), weight in before.items():
                new = st.binom.pmf(range(s + 1), s, 1 - np.exp(-2.5 * i / 18))
                gone = st.binom.pmf(range(i + 1), i, 1 - np.exp(-0.5))
                for a, b in product(range(s + 1), range(i + 1)):
                    state = s - a, i + a - b, total * half + b
                    belief[state] = belief.get(state, 0) + weight * new[a] * gone[b]
        if not np.isnan(y):
            fit = st.poisson.pmf(y, np.arange(10) + 0.2)
            belief = {state: weight * fit[state[2]] for state, weight in belief.items()}
            evidence += np.log(total := sum(belief.values()))
            belief = {state: weight / total for state, weight in belief.items()}
    return evidence, sum(state[1] * weight for state, weight in belief.items())


def test_an_outbreak_with_weekly_totals_has_its_exact_likelihood():
    evidence, infected = exact_outbreak()
    for make in (
        skda.BootstrapParticleFilter,
        skda.AuxiliaryParticleFilter,
        skda.RegularizedParticleFilter,
    ):
        est = make(outbreak(), n_particles=20_000, resample_threshold=1, random_state=0)
        assert est.fit(REPORTS).log_likelihood_ == pytest.approx(evidence, abs=0.04)
        assert est.state_["I"] == pytest.approx(infected, abs=0.03)
        assert (est.ensemble_["S"] % 1 == 0).all()


@DRAWING
def test_a_seed_repeats_a_random_run_whole_streamed_or_resumed(make, tmp_path):
    est = make(outbreak())
    whole = clone(est).fit(REPORTS).analysis_
    est.partial_fit(REPORTS.iloc[:1]).partial_fit(REPORTS.iloc[1:3]).save(tmp_path / "run")
    est.simulate([4, 5], n=3)
    for resumed in (skda.load(tmp_path / "run", est.model), est):
        assert resumed.partial_fit(REPORTS.iloc[3:]).analysis_.identical(whole)
    assert not est.set_params(random_state=1).fit(REPORTS).analysis_.identical(whole)


@pytest.mark.parametrize("is_batched", [False, True])
def test_a_black_box_draws_the_same_on_any_executor(is_batched):
    def step(x, p, rng):
        assert isinstance(rng, np.random.Generator)
        return x + rng.normal(size=x.shape)

    model = skda.StateSpaceModel(
        skda.Map(skda.black_box(step, is_batched)), SEEN, skda.Gaussian([0.0])
    )
    est = skda.EnsembleKalmanFilter(model, n_members=200, random_state=0)
    alone = est.fit([np.nan] * 3).ensemble_
    assert len(np.unique(alone)) == 200 and alone.var() == pytest.approx(2, rel=0.25)
    alone = est.set_params(n_members=6).fit([np.nan] * 2).ensemble_
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(est.set_params(executor=pool).fit([np.nan] * 2).ensemble_, alone)


def memory(step, **options):
    return skda.StateSpaceModel(step, SEEN, skda.Gaussian([0.0], std=1.0), {"a": 0.8}, **options)


DRAWN = skda.Map(lambda x, p, rng: p["a"] * x + rng.normal())
DECLARED = skda.Map(lambda x, p: p["a"] * x, noise_std=1.0)


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.EnsembleKalmanFilter, n_members=4000),
        partial(skda.EnsembleScoreFilter, n_members=4000),
        partial(skda.BootstrapParticleFilter, n_particles=8000),
    ],
)
def test_drawn_noise_equals_declared_noise(make):
    y = memory(DECLARED).simulate(range(8), random_state=0)["y"]
    exact, est = skda.KalmanFilter(memory(DECLARED)).fit(y), make(memory(DRAWN), random_state=0)
    for name in ("state", "state_std"):
        assert_allclose(est.fit(y).analysis_[name], exact.analysis_[name], atol=0.07)


@pytest.mark.slow
def test_the_united_filter_learns_through_drawn_noise():
    y = memory(DECLARED).simulate(range(60), random_state=0)["y"]
    drawn, declared = (
        skda.UnitedFilter(memory(step), n_members=400, random_state=0)
        .set_params(model__params__a=st.uniform(0, 1))
        .fit(y)
        for step in (DRAWN, DECLARED)
    )
    assert drawn.params_["a"] == pytest.approx(declared.params_["a"], abs=0.03)
    assert drawn.params_std_["a"] == pytest.approx(declared.params_std_["a"], rel=0.2)


@pytest.mark.parametrize(
    ("make", "need"),
    [
        (skda.KalmanFilter, "derivative"),
        (skda.DirectFilter, "density"),
        (skda.RaoBlackwellizedParticleFilter, "density"),
        (partial(skda.UnitedFilter, method="published"), "density"),
    ],
)
def test_filters_that_need_a_density_or_a_derivative_say_so(make, need):
    model = memory(DRAWN).set_params(params__a=0.8 if need == "derivative" else st.uniform())
    with pytest.raises(ValueError, match=f"needs the {need}.* rng"):
        make(model).fit([0.0, 1.0])


def test_gradients_pass_normal_draws_and_are_refused_for_counts():
    def slope(est):
        a = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
        skda.log_likelihood(est, [1.5, 2.0, 2.5], {"a": a}).backward()
        return a.grad.item()

    est = skda.EnsembleKalmanFilter(memory(DRAWN), n_members=8000, random_state=0)
    assert slope(est) == pytest.approx(slope(skda.KalmanFilter(memory(DECLARED))), rel=0.1)
    with pytest.raises(ValueError, match="draws counts"):
        slope(est.set_params(model__dynamics=skda.Map(lambda x, p, rng: x + rng.poisson(p["a"]))))


def test_misuse_of_rng_is_named():
    def fit(dynamics, **options):
        model = memory(dynamics).set_params(**options)
        return skda.EnsembleKalmanFilter(model, random_state=0).fit([0.0, 1.0])

    with pytest.warns(skda.FilterWarning, match="binomial got a negative n"):
        fit(skda.Map(lambda x, p, rng: rng.binomial(x, 0.5)))
    with pytest.raises(ValueError, match="scheme='euler'"):
        fit(skda.SDE(lambda x, p, rng: rng.normal(x)))
    with pytest.raises(ValueError, match="would share them"):
        fit(skda.Map(skda.batched(lambda x, p, rng: x + rng.normal())))
    with pytest.raises(TypeError, match="no method 'zipf'"):
        fit(skda.Map(lambda x, p, rng: x + rng.zipf(2)))
    with pytest.raises(TypeError, match="only the dynamics and initial"):
        fit(DECLARED, sensors=skda.Sensor(lambda x, p, rng: x, noise_std=1.0))
    with pytest.raises(FloatingPointError, match="non-finite"):
        fit(skda.Map(lambda x, p, rng: rng.binomial(10, (x - 100).sqrt())))


def test_arguments_with_defaults_keep_them():
    model = memory(skda.Map(lambda x, p, dt=7.0, rng=3.0: 0 * x + dt * rng))
    assert model.simulate([0, 1])["truth"][1] == 21


def rainfall(**options):
    """A level, and its total over each gap."""
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: [p["a"] * x[0], x[1] + x[0]], noise_std=[1.0, 0.0], dt=1),
        skda.Sensor(lambda x, p: x[1], noise_std=0.5),
        skda.Gaussian([2.0, 99.0], std=1.0),
        {"a": 1.0},
        t0=0,
        accumulators=[1],
    ).set_params(**options)


def test_an_accumulator_sums_each_gap_in_every_kind_of_filter():
    y = pd.Series([5.0, 9.0, 4.0], pd.Index([2, 5, 6], name="time"))
    levels = 1 + np.minimum.outer(range(6), range(6))
    sums = np.repeat(np.eye(3), [2, 3, 1], 1)
    exact = st.multivariate_normal(2 * sums.sum(1), sums @ levels @ sums.T + np.eye(3) / 4)
    kalman = skda.KalmanFilter(rainfall()).fit(y)
    assert kalman.log_likelihood_ == pytest.approx(exact.logpdf(y))
    smoothed = exact.mean + (exact.cov - np.eye(3) / 4) @ np.linalg.solve(exact.cov, y - exact.mean)
    assert_allclose(kalman.smooth(y)["state"][:, 1], smoothed)
    for est in (
        skda.EnsembleKalmanFilter(rainfall(), n_members=5000),
        skda.RaoBlackwellizedParticleFilter(
            rainfall(params__a=st.norm(1, 1e-3)), n_particles=20_000
        ),
    ):
        found = est.set_params(random_state=0).fit(y).log_likelihood_
        assert found == pytest.approx(exact.logpdf(y), abs=0.1)


def test_accumulators_refuse_times_that_the_data_lacks():
    y = pd.Series([5.0, 9.0, 4.0], pd.Index([1, 2, 4], name="time"))
    with pytest.raises(ValueError, match="accumulators would start"):
        skda.EnsembleKalmanFilter(rainfall(), analysis_interval=3).fit(y)
    with pytest.raises(ValueError, match="Give every state a row"):
        skda.ScoreBasedDA(rainfall(), prior=small_prior()).fit(y)
    with pytest.raises(ValueError, match="accumulators"):
        rainfall(accumulators=["rain"]).simulate([1])


def from_a_parameter(start):
    return skda.StateSpaceModel(
        skda.Map(stay), SEEN, lambda p, rng: rng.normal(2 * p["start"], 1.0), {"start": start}
    )


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.BootstrapParticleFilter, n_particles=20_000),
        partial(skda.NestedParticleFilter, n_particles=4000, n_inner=5),
        partial(skda.AugmentedEnKF, n_members=4000),
        partial(skda.UnitedFilter, n_members=4000),
    ],
)
def test_a_parameter_is_learnt_from_the_first_state_that_it_sets(make):
    est = make(from_a_parameter(st.norm()), random_state=0).fit([3.0])
    assert est.params_["start"] == pytest.approx(1, abs=0.05)
    assert est.params_std_["start"] == pytest.approx(3**-0.5, abs=0.03)
    assert est.state_ == pytest.approx(2.5, abs=0.06)


def test_the_kalman_filter_starts_exactly_from_a_linear_initial_and_differentiates_it():
    start = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    found = skda.log_likelihood(skda.KalmanFilter(from_a_parameter(0.0)), [3.0], {"start": start})
    found.backward()
    assert found.item() == pytest.approx(st.norm(1, 2**0.5).logpdf(3))
    assert start.grad.item() == pytest.approx(2)


def test_a_path_likelihood_refuses_a_first_state_with_unknowns():
    model = memory(DECLARED).set_params(params__a=st.uniform(), initial=lambda p: p["a"])
    with pytest.raises(ValueError, match="initial depends on an unknown"):
        skda.RaoBlackwellizedParticleFilter(model).fit([0.0, 1.0])


def driven(series, **options):
    return skda.StateSpaceModel(
        skda.SDE(lambda x, p: p["speed"], dt=0.25),
        skda.Sensor(lambda x, p: x + p["speed"], noise_std=1e-6),
        lambda p: 10 * p["speed"],
        {"speed": skda.Covariate(series)},
    ).set_params(**options)


def test_a_covariate_reaches_each_step_the_sensors_and_the_first_state():
    days = pd.date_range("2020-01-01", periods=7)
    speed = pd.Series([9.0, 1.0, 7.0], days[[6, 0, 2]])
    model = driven(speed, time_unit="1D")
    data = model.simulate(days[[1, 2, 4]])
    assert_allclose(data["truth"], [40, 45.5, 60.5])
    assert_allclose(data["y"], [44, 52.5, 68.5], atol=1e-4)
    est = skda.KalmanFilter(model).fit(data.isel(time=[0, 1]))
    assert est.forecast(days[[4]])["state"] == pytest.approx(60.5)
    with pytest.raises(ValueError, match=r"runs from 2020-01-01 to 2020-01-07.* past that"):
        est.forecast(["2020-01-08"])
    held = est.set_params(model__params__speed__interpolation="previous").forecast(["2020-01-09"])
    assert held["state"] == pytest.approx(45.5 + 4 * 7 + 2 * 9, abs=0.1)


def test_each_series_has_its_own_covariate():
    speed = xr.DataArray([[0.0, 2], [4, 2]], {"time": [0, 2], "site": ["a", "b"]})
    model = driven(speed, independent="site", sensors=SEEN)
    y = xr.DataArray(np.zeros((3, 2)), {"time": range(3), "site": ["b", "a"]})
    for est in (skda.KalmanFilter(model), skda.EnsembleKalmanFilter(model)):
        assert_allclose(est.fit(np.nan * y).analysis_["state"], [[20, 0], [22, 1], [24, 4]])


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ([1.0, 2.0], "needs a time axis"),
        (pd.Series([1.0, np.nan], [0, 5]), "missing or infinite at time 5"),
        (pd.Series([1.0, 2.0], [5, 5]), "the time 5 twice"),
        (pd.Series([1.0, 2.0], [0.5, 5]), "starts before"),
        (pd.Series([1.0, 2.0], pd.date_range("2020", periods=2)), "Give it an index of"),
    ],
)
def test_a_bad_covariate_is_named(series, message):
    with pytest.raises((ValueError, TypeError), match=f"covariate 'speed'.*{message}"):
        driven(series).simulate([0, 1])
