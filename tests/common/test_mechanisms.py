"""Each part of a method, on a problem that goes wrong without it."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import setups
import torch
import xarray as xr
from estimators import gaussian_prior
from numpy.testing import assert_allclose
from references import grid_filter, random_walk

import skda

NAN = np.nan
quiet = pytest.mark.filterwarnings("ignore::skda.FilterWarning")


def still(initial, sensor, **options):
    return skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, initial, **options)


def ensemble(values):
    return xr.DataArray(values, dims=("member", "x"))


# Ensembles


def test_the_automatic_radius_halves_where_the_data_finds_no_correlation():
    model = random_walk(1.0, skda.Sensor(noise_std=0.3)).set_params(
        initial=skda.Gaussian(np.zeros(100), std=1.0), dynamics__step=lambda x, p: 0 * x
    )
    data = model.simulate(range(20), 0)
    est = skda.EnsembleScoreFilter(model, n_members=20, random_state=0).fit(data)
    exact = skda.KalmanFilter(model).fit(data)
    assert est.analysis_["localization_radius"][-1] < 4
    assert est.log_likelihood_ / 2000 > exact.log_likelihood_ / 2000 - 0.05


def test_the_automatic_radius_grows_with_the_members_and_the_correlation_length():
    def radius(n_members, length):
        initial = skda.Gaussian(np.zeros(250), cov=skda.SpatialCovariance(1.0, length))
        model = still(initial, skda.Sensor(noise_std=1.0), periodic=True)
        est = skda.EnsembleScoreFilter(model, n_members=n_members, random_state=0)
        radii = (est.fit(model.simulate([0], k)).analysis_["localization_radius"] for k in range(6))
        return max(radii).item()  # some data halves it by chance

    # A taper of radius r holds 0.7 r cells, and a length of l makes 1.8 l cells one.
    for n_members, length in [(20, 2.0), (40, 2.0), (20, 4.0)]:
        assert radius(n_members, length) == pytest.approx(
            0.45 * n_members * 1.8 * length / 0.7, rel=0.25
        )


@quiet
def test_automatic_inflation_learns_from_a_wrong_model():
    errors = []
    for seed in range(2):
        twin = setups.l40("linear", seed, cycles=150)
        twin.model.set_params(params__forcing=7.0)
        options = {"n_members": 20, "localization_radius": 15, "random_state": seed}
        errors.append(twin.run(skda.EnsembleKalmanFilter(twin.model, **options))[0])
    assert np.mean(errors) < 1.2  # 1.44 with the first exponent kept


@pytest.mark.parametrize(
    "make", [skda.EnsembleKalmanFilter, partial(skda.EnsembleScoreFilter, prior_score="diagonal")]
)
@pytest.mark.parametrize("noise_std", [1.0, 1e-3])
def test_automatic_inflation_gives_back_the_stated_share_up_to_the_sensors_error(make, noise_std):
    model = still(ensemble([[-1.0], [0], [1]]), skda.Sensor(noise_std=noise_std))
    exact = (1 + noise_std**-2) ** -0.5
    std = make(model).fit([0.0]).predict(return_std=True)[1].item()
    assert std == pytest.approx(min(exact ** (1 - 0.4 / 3), noise_std))


@pytest.mark.parametrize(
    "make", [skda.EnsembleKalmanFilter, partial(skda.EnsembleScoreFilter, prior_score="covariance")]
)
def test_rotation_spreads_an_outlier_over_the_members(make):
    model = still(ensemble(np.eye(200, 1)), skda.Sensor(noise_std=1e3))
    members = make(model, inflation=1.0, random_state=0).fit([0.0]).ensemble_
    assert abs(st.kurtosis(members.values.ravel())) < 1
    assert members.std(ddof=1) == pytest.approx(200**-0.5)
    unmixed = skda.EnsembleKalmanFilter(model, inflation=1.0, rotate=False).fit([0.0]).ensemble_
    assert_allclose(unmixed, np.eye(200, 1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 300])
def test_a_tapered_density_is_near_the_exact_one(size):
    initial = skda.Gaussian(np.zeros(size), cov=skda.SpatialCovariance(1.0, 1.5))
    model = still(initial, skda.Sensor(noise_std=0.5))
    data = model.simulate([0], 0)
    est = skda.EnsembleKalmanFilter(model, n_members=1000, localization_radius=30, random_state=0)
    exact = skda.KalmanFilter(model).fit(data)
    assert est.fit(data).score(data) == pytest.approx(exact.score(data), abs=0.03)
    assert est.analysis_["innovation"] == pytest.approx(exact.analysis_["innovation"], abs=0.1)


def test_a_shock_widens_the_unseen_neighbours_too_and_nothing_far_off():
    model = still(skda.Gaussian(np.zeros(60), std=0.1), skda.Sensor(noise_std=0.1))
    y = np.where(np.arange(60) < 21, 3.0, 0.0) * np.resize([1, NAN, -1, NAN], 60)
    est = skda.EnsembleScoreFilter(model, n_members=400, localization_radius=6, random_state=0)
    mean, std = est.fit(y).predict(return_std=True)
    assert_allclose(mean[:21:2], y[:21:2], atol=0.1)
    assert std[1:20:2].min() > 0.7 and std[31::2].max() < 0.12


@pytest.mark.parametrize("kind", ["averages", "stations"])
@pytest.mark.parametrize("height", [3, 20])
def test_a_shock_that_broad_sensors_see_leaves_a_smooth_field_whole(kind, height):
    x, middles = np.arange(128), np.arange(7.5, 128, 16)
    if kind == "averages":
        sensor = skda.Sensor(lambda x, p: x.view(-1, 16).mean(-1), noise_std=0.1)
    else:
        sensor = skda.Stations(noise_std=0.1, coords={"x": middles})
    level = xr.DataArray(np.zeros(128), coords={"x": x})
    model = still(skda.Gaussian(level, cov=skda.SpatialCovariance(0.1, 12.0)), sensor)
    bump = height * np.exp(-((x - 55.5) ** 2) / 200)
    y = bump.reshape(-1, 16).mean(1) if kind == "averages" else np.interp(middles, x, bump)
    est = skda.EnsembleScoreFilter(model, localization_radius=40, random_state=0).fit(y[None])
    mean, std = est.predict(return_std=True)
    assert np.sqrt(np.mean((mean - bump) ** 2)) < 0.04 * height and std.max() < 0.15 * height


def test_a_sensor_function_that_picks_cells_follows_a_shock_in_one():
    model = still(
        skda.Gaussian(np.zeros(60), std=0.1), skda.Sensor(lambda x, p: x[::2], noise_std=0.1)
    )
    est = skda.EnsembleScoreFilter(model, localization_radius=20, random_state=0)
    assert est.fit(3.0 * np.eye(1, 30, 15).repeat(2, 0)).state_[30] == pytest.approx(3, abs=0.15)


def test_a_shock_along_the_ensemble_stretches_it_and_one_across_it_adds_noise():
    pattern = np.random.default_rng(0).normal(size=(200, 1)) * np.ones(9) / 10
    members = ensemble(pattern + np.random.default_rng(1).normal(size=(200, 9)) / 100)
    model = still(members, skda.Sensor(noise_std=0.1))
    est = skda.EnsembleScoreFilter(model, localization_radius=None, random_state=0)
    along, across = np.r_[np.full(8, 3.0), NAN], np.r_[np.resize([3.0, -3], 8), NAN]
    assert est.fit(along).state_[-1] == pytest.approx(3, abs=0.3)
    assert_allclose(est.fit(across).state_[:-1], across[:-1], atol=0.1)


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
def test_data_that_no_state_can_give_does_not_blow_up_the_spread(prior_score):
    sensor = skda.Sensor(lambda x, p: x.tanh(), noise_std=0.05, pointwise=True)
    model = still(skda.Gaussian([0.0], std=0.3), sensor)
    est = skda.EnsembleScoreFilter(model, prior_score=prior_score, random_state=0)
    with pytest.warns(skda.FilterWarning, match="stalled"):
        est.fit([30.0])
    assert est.predict(return_std=True)[1] < 20


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
def test_a_sensor_that_answers_nothing_leaves_the_spread_alone(prior_score):
    sensor = skda.Sensor(lambda x, p: 0 * x, noise_std=0.05, pointwise=True)
    est = skda.EnsembleScoreFilter(
        still(ensemble([[-1.0], [0], [1]]), sensor), prior_score=prior_score
    )
    with pytest.warns(skda.FilterWarning, match="stalled"):
        assert est.fit([30.0]).predict(return_std=True)[1] == pytest.approx(1)


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
@pytest.mark.parametrize("jump", [30.0, 1e7])
def test_one_cell_that_jumps_alone_is_followed_at_the_second_row_however_far(prior_score, jump):
    model = still(skda.Gaussian(np.zeros(40), std=1.0), skda.Sensor(noise_std=1.0))
    options = {"n_members": 400, "localization_radius": None, "prior_score": prior_score}
    est = skda.EnsembleScoreFilter(model, random_state=0, **options).fit(jump * np.eye(1, 40))
    assert est.state_[0] == pytest.approx(jump / 2, rel=0.05)
    est.partial_fit(jump * np.eye(1, 40))
    assert est.state_[0] == pytest.approx(jump, abs=0.5)
    assert est.analysis_["shocked"].values.tolist() == [0, 1 / 40]


def test_noise_that_a_shock_adds_is_trusted_beyond_its_few_draws():
    model = still(skda.Gaussian(np.zeros(60), std=0.1), skda.Sensor(noise_std=0.1))
    y = 3 * np.random.default_rng(0).normal(size=60)
    est = skda.EnsembleScoreFilter(model, n_members=10, localization_radius=None, random_state=0)
    assert_allclose(est.fit(y).state_, y, atol=0.15)


def test_the_automatic_radius_is_steady():
    twin = setups.l40("linear", 0, cycles=100)
    est = skda.EnsembleKalmanFilter(
        twin.model, n_members=20, localization_radius="auto", random_state=0
    )
    radii = est.fit(twin.data).analysis_["localization_radius"].values
    assert np.mean(radii[1:] != radii[:-1]) < 0.16


@quiet
def test_one_outlier_does_not_narrow_the_automatic_radius():
    initial = skda.Gaussian(np.zeros(100), cov=skda.SpatialCovariance(1.0, 4.0))
    model = still(initial, skda.Sensor(noise_std=0.3), periodic=True)
    est = skda.EnsembleKalmanFilter(model, n_members=20, localization_radius="auto", random_state=0)
    for seed in range(16):
        y, wild = model.simulate([0], 6 + seed)["y"], 30 * np.eye(1, 100, 50)
        records = y.where(wild == 0), y + wild
        clean, spoilt = (est.fit(own).analysis_["localization_radius"] for own in records)
        assert spoilt == clean


def test_samples_have_the_ensembles_covariance():
    model = still(ensemble([[-1.0, 2], [0, 0], [1, 1]]), skda.Sensor(noise_std=1.0))
    draws = skda.EnsembleKalmanFilter(model, random_state=0).fit([NAN, NAN]).sample(20_000)
    assert_allclose(np.cov(draws.T), [[1, -0.5], [-0.5, 1]], atol=0.03)


def test_the_gross_error_check_allows_for_the_forecasts_spread():
    model = still(ensemble([[-4.0, -4], [0, 0], [4, 4]]), skda.Sensor(noise_std=3.0))
    est = skda.EnsembleKalmanFilter(model, outlier_threshold=3).fit([14.0, 16.0])
    assert_allclose(est.outliers_[["position", "departure"]], [[1, 16 / 5]])


def test_the_kalman_filters_gross_error_check_is_exact_whatever_the_seed():
    model = still(skda.Gaussian([0.0, 0.0], std=4.0), skda.Sensor(noise_std=3.0))
    for seed in range(3):
        est = skda.KalmanFilter(model, outlier_threshold=3, random_state=seed).fit([14.99, 15.01])
        assert_allclose(est.outliers_[["position", "departure"]], [[1, 15.01 / 5]])


def test_a_value_with_no_place_counts_everywhere():
    model = still(skda.Gaussian(np.zeros(30), std=1.0), skda.Sensor(lambda x, p: x.sum(), 1.0))
    est = skda.EnsembleKalmanFilter(model, n_members=4000, localization_radius=2, random_state=0)
    assert_allclose(est.fit([31.0]).state_, 1, atol=0.3)


def one_update(operator, noise_std, mean, std, y, **options):
    """The estimator after one value, and the exact mean and standard deviation."""
    grid = np.linspace(-25, 25, 100_001)
    likelihood = st.norm(operator(torch.from_numpy(grid)).numpy(), noise_std).pdf(y)
    exact = grid_filter(grid, st.norm(mean, std).pdf(grid), None, [likelihood])
    sensor = skda.Sensor(lambda x, p: operator(x), noise_std, pointwise=True)
    model = still(skda.Gaussian([mean], std=std), sensor)
    options = {"n_members": 3000, "shock_recovery": False, "random_state": 0, **options}
    return skda.EnsembleScoreFilter(model, **options).fit([y]), exact[0][0], exact[1][0]


def assert_close_to_exact(est, mean, std):
    assert abs(est.state_.item() - mean) < 0.3 * std
    assert est.predict(return_std=True)[1].item() == pytest.approx(std, rel=0.27)


@pytest.mark.parametrize(
    ("prior_score", "case"),
    [
        ("covariance", (torch.tanh, 0.02, 2.0, 1.0, -0.3)),
        ("diagonal", (torch.atan, 0.05, 0.0, 3.0, 1.3)),
        ("diagonal", (torch.exp, 1.0, 0.0, 1.5, 0.3)),
    ],
)
def test_an_update_finds_its_way_from_where_the_sensor_is_flat(prior_score, case):
    assert_close_to_exact(*one_update(*case, prior_score=prior_score))


def test_an_update_finds_its_way_from_far_out_on_an_arctangent():
    for seed in range(16):
        found = one_update(
            torch.atan, 0.05, 5.0, 2.0, 0.0, prior_score="covariance", random_state=seed
        )
        assert_close_to_exact(*found)


def test_a_diagonal_update_that_overshoots_says_so():
    with pytest.warns(skda.FilterWarning, match="stalled"):
        one_update(torch.atan, 0.05, 5.0, 2.0, 0.0, prior_score="diagonal")


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
def test_the_predictive_density_has_the_moments_of_a_curved_sensor(prior_score):
    est = one_update(lambda x: x + x**2 / 2, 3.0, 0.0, 1.0, 2.0, prior_score=prior_score)[0]
    assert est.log_likelihood_ == pytest.approx(st.norm(0.5, 10.5**0.5).logpdf(2), abs=0.008)


# The published score filter


@quiet
def test_clipping_keeps_the_published_score_finite_on_a_steep_sensor():
    est = one_update(lambda x: x**3, 0.1, 3.0, 0.5, 27.0, prior_score="samples", n_members=100)[0]
    assert abs(est.ensemble_).max() < 10


def published_draws(members, **options):
    model = still(ensemble(members), skda.Sensor(noise_std=1e3))
    est = skda.EnsembleScoreFilter(
        model, prior_score="samples", n_steps=200, random_state=0, **options
    )
    return est.fit([0.0]).ensemble_.values.ravel()


def test_a_batch_of_one_keeps_each_member_and_a_whole_batch_draws_from_them_all():
    members = np.repeat([[-1.0], [1.0]], [200, 600], 0)
    own, mixed = published_draws(members), published_draws(members, batch_size=800)
    assert np.corrcoef(own, members.ravel())[0, 1] > 0.95
    assert abs(np.corrcoef(mixed, members.ravel())[0, 1]) < 0.1
    assert_allclose([abs(mixed).mean(), abs(mixed).std()], [1, 0.025**0.5], atol=0.04)
    assert 0.6 < (mixed > 0).mean() < 0.8


def test_the_published_update_has_the_moments_of_the_papers_equations():
    mean, variance, n_steps = 0.0, 1.0, 100
    for t in 1 - np.arange(n_steps) / n_steps:
        alpha, beta2 = 1 - t / 2, 0.025 + 0.975 * t
        drift = -0.5 / alpha
        g2 = 0.975 - 2 * drift * beta2
        slope = 1 - (drift + g2 * (1 / beta2 + (1 - t) * 25)) / n_steps
        mean = slope * mean + g2 * (alpha * 20 / beta2 + (1 - t) * 25 * 17) / n_steps
        variance = slope**2 * variance + g2 / n_steps
    model = still(skda.Gaussian([20.0]), skda.Sensor(noise_std=0.2))
    options = {"prior_score": "samples", "n_steps": n_steps, "n_members": 20_000}
    found = skda.EnsembleScoreFilter(model, random_state=0, **options).fit([17.0])
    assert_allclose(found.predict(return_std=True), [[mean], [variance**0.5]], atol=0.004)


# Particles


def test_looking_ahead_keeps_more_particles_alive():
    model, y = random_walk(0.1, skda.Sensor(noise_std=0.1)), [[NAN, NAN], [1, 1]]
    bootstrap, auxiliary = (
        make(model, n_particles=20_000, random_state=0).fit(y).analysis_["ess"][-1]
        for make in (skda.BootstrapParticleFilter, skda.AuxiliaryParticleFilter)
    )
    assert auxiliary > 20 * bootstrap


def test_the_look_ahead_allows_for_the_model_noise():
    model = random_walk(1.0, skda.Sensor(noise_std=0.1)).set_params(
        initial=skda.Gaussian([0.0], std=1)
    )
    est = skda.AuxiliaryParticleFilter(
        model, n_particles=20_000, resample_threshold=1, random_state=0
    )
    assert est.fit([NAN, 1.0]).analysis_["ess"][-1] > 1600  # a quarter of it without


def test_a_look_ahead_that_is_too_sharp_does_not_bias_the_likelihood():
    sensor = skda.Sensor(log_prob=lambda y, x, p: torch.distributions.Normal(x, 0.1).log_prob(y))
    model = random_walk(1.0, sensor).set_params(initial=skda.Gaussian([0.0], std=1.0))
    est = skda.AuxiliaryParticleFilter(model, n_particles=40_000, random_state=0).fit(
        [[NAN], [1.0]]
    )
    assert est.log_likelihood_ == pytest.approx(st.norm(0, 2.01**0.5).logpdf(1), abs=0.12)


@quiet
def test_the_kernel_is_not_shaped_by_the_one_particle_that_is_left():
    initial = skda.Gaussian(np.zeros(4), std=1.0)
    model = still(initial, skda.Sensor(noise_std=0.05), params={"unused": st.norm()})
    est = skda.RegularizedParticleFilter(model, n_particles=500, random_state=0)
    assert est.fit([[0.0] * 4, [NAN] * 4]).params_std_["unused"] > 0.25


def test_the_kernel_widens_noiseless_states_alone():
    def growth(**options):
        model = still(skda.Gaussian(np.zeros(8), std=1.0), skda.Sensor(noise_std=5.0), **options)
        est = skda.RegularizedParticleFilter(
            model, n_particles=4000, resample_threshold=1, random_state=0
        )
        before, after = (est.fit([[0.0] * 8, [NAN] * 8]).analysis_["state_std"] ** 2).mean(
            "component"
        )
        return after / before

    silverman = (4 / (4000 * 10)) ** (1 / 12)
    assert growth() == pytest.approx(1 + (0.8 * silverman) ** 2, abs=0.025)
    assert growth(params={"unused": st.norm()}) == pytest.approx(1, abs=0.025)


def test_parameters_that_share_an_equation_are_drawn_anew_along_their_ridge():
    model = random_walk(0.01, skda.Sensor(noise_std=0.01), params={"k": st.norm([0, 0], 1)})
    model.set_params(dynamics__step=lambda x, p: 0 * x + p["k"].sum(), initial=skda.Gaussian([0.0]))
    est = skda.RaoBlackwellizedParticleFilter(model, random_state=0)
    # The first value leaves about fifteen particles, and so as many places on the ridge.
    draws = est.fit([NAN, 0, 0, 0]).sample_params(1000)[:, 0]
    assert st.kstest(draws, st.norm(0, 0.5**0.5).cdf).statistic < 0.08


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.RegularizedParticleFilter, n_particles=4000),
        partial(skda.NestedParticleFilter, n_particles=4000, n_inner=2),
        partial(skda.DirectFilter, n_particles=4000, method="published"),
    ],
)
def test_a_jitter_adds_its_variance_at_each_step(make):
    model = random_walk(1.0, skda.Sensor(noise_std=1e3), params={"unused": st.norm(0, 0.1)})
    model.set_params(dynamics__noise_std=1e3)
    est = make(model, jitter=0.5, random_state=0).fit(np.zeros((2, 2)))
    assert est.params_std_["unused"] == pytest.approx(0.26**0.5, rel=0.05)


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.RegularizedParticleFilter, n_particles=300),
        partial(skda.NestedParticleFilter, n_particles=300, n_inner=1),
    ],
)
def test_the_kernel_keeps_a_parameter_diverse_and_its_spread_right(make):
    model = random_walk(None, params={"level": st.norm(0, 1)}).set_params(
        sensors=skda.Sensor(lambda x, p: p["level"] + 0 * x[0], noise_std=1.0)
    )
    y = np.random.default_rng(0).normal(2, 1, 400)
    est = make(model, random_state=0).fit(y)
    assert len(np.unique(est.sample_params(1000))) > 150
    assert est.params_["level"] == pytest.approx(y.sum() / 401, abs=0.04)
    assert est.params_std_["level"] == pytest.approx(401**-0.5, rel=0.3)


@pytest.mark.parametrize(("threshold", "resamples"), [(0.5, False), (0.9, True)])
def test_particles_are_resampled_below_the_threshold_only(threshold, resamples):
    model = still(skda.Gaussian([0.0], std=1.0), skda.Sensor(noise_std=1.0))
    est = skda.BootstrapParticleFilter(model, resample_threshold=threshold, random_state=0)
    assert est.fit([0.0]).analysis_["ess"].item() == pytest.approx(1000 * 3**0.5 / 2, rel=0.03)
    assert (len(np.unique(est.partial_fit([NAN]).ensemble_)) < 1000) == resamples


def test_each_resampling_scheme_adds_its_own_noise():
    def miscount(scheme):
        model = still(skda.Gaussian([0.0], std=1.0), skda.Sensor(noise_std=0.5))
        est = skda.BootstrapParticleFilter(
            model, n_particles=4000, resampling=scheme, random_state=0
        )
        before = est.set_params(resample_threshold=1).fit([0.0]).ensemble_
        counts = (before.values == est.partial_fit([NAN]).ensemble_.values.T).sum(1)
        return np.mean((counts - 4000 * before["weight"].values) ** 2)

    systematic, stratified, residual, multinomial = map(
        miscount, ["systematic", "stratified", "residual", "multinomial"]
    )
    assert 1.15 * systematic < stratified < residual / 1.15 and residual < 0.5
    assert multinomial == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "make", [skda.BootstrapParticleFilter, partial(skda.NestedParticleFilter, n_inner=2)]
)
def test_a_particles_parameter_drifts(make):
    model = random_walk(params={"level": skda.RandomWalk(st.norm(0, 1), 2.0)})
    est = make(model, n_particles=5000, random_state=0).fit(np.full((3, 2), NAN))
    assert_allclose(est.analysis_["params_std"][:, 0] ** 2, [1, 5, 9], rtol=0.06)


def test_a_skewed_prior_keeps_its_shape_where_a_normal_stands_in_for_it():
    model = random_walk(1.0, params={"push": st.expon()})
    model.set_params(dynamics__step=lambda x, p: x + 1e-3 * p["push"])
    est = skda.RaoBlackwellizedParticleFilter(model, n_particles=4000, random_state=0)
    draws = est.fit(np.full((6, 2), NAN)).sample_params(4000).values.ravel()
    assert st.kstest(draws, st.expon.cdf).statistic < 0.035


@pytest.mark.slow
def test_backward_draws_keep_early_times_diverse():
    model = random_walk()
    y = model.simulate(range(150), 0)["y"]
    est = skda.BootstrapParticleFilter(model, n_particles=300, random_state=0).fit(y)
    first = est.sample_trajectories(y, 300)["state"][:, 0]
    assert_allclose(
        first.std("sample"), skda.KalmanFilter(model).fit(y).smooth(y)["state_std"][0], rtol=0.2
    )


# Parameters


@pytest.mark.parametrize("y", [3.0, 6.0])
def test_the_united_filter_iterates_until_a_nonlinear_parameter_settles(y):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x + p["a"].exp(), noise_std=0.05),
        skda.Sensor(noise_std=0.05),
        skda.Gaussian([0.0]),
        {"a": st.norm(0, 1)},
    )
    for seed in range(6):
        est = skda.UnitedFilter(model, replay_rows=0, random_state=seed).fit([NAN, y])
        assert est.params_["a"] == pytest.approx(np.log(y), abs=0.02 / y)
        assert est.params_std_["a"] == pytest.approx(0.005**0.5 / y, rel=0.2)
    assert est.set_params(n_iterations=1).fit([NAN, y]).params_std_["a"] > 0.1


@quiet
def test_the_united_filter_repeats_its_model_noise_so_that_iterations_settle():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x + p["a"], noise_std=1.0),
        skda.Sensor(noise_std=0.1),
        skda.Gaussian([0.0]),
        {"a": st.norm(0, 1)},
    )
    once, often = (
        skda.UnitedFilter(model, n_members=4, n_iterations=n, random_state=0).fit([NAN, 2.0])
        for n in (1, 10)
    )
    # The parameter acts linearly, so the first pass is exact for its draw of the noise.
    assert often.params_["a"] == pytest.approx(once.params_["a"])


@quiet
@pytest.mark.slow
def test_the_united_filter_stays_calibrated_under_exponential_growth():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["rate"] * x, noise_std=0.001),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([0.1]),
        {"rate": st.uniform(1.1, 0.6)},
    )
    runs = xr.Dataset(coords={"time": range(14), "run": range(200)})
    data = model.set_params(independent="run").simulate(runs, 0)
    est = skda.UnitedFilter(model, n_members=20, n_particles=32, random_state=0).fit(data)
    misses = (est.params_["rate"] - data["true_rate"]) / est.params_std_["rate"]
    # 1.6 if what is not linear in the rate counts as fresh noise at each step.
    assert 0.75 < np.sqrt(np.mean(np.square(misses))) < 1.3


def test_the_united_filter_allows_for_the_mean_of_a_curved_sensor():
    sensor = skda.Sensor(lambda x, p: x**2 + p["bias"], noise_std=0.3)
    model = still(skda.Gaussian([0.0], std=1.0), sensor, params={"bias": st.norm(0, 2)})
    assert (
        abs(skda.UnitedFilter(model, n_members=4000, random_state=0).fit([1.0]).params_["bias"])
        < 0.1
    )


def test_even_weights_learn_what_no_straight_line_shows():
    model = still(skda.Gaussian([0.0]), skda.Sensor(noise_std=1e-3), params={"root": st.norm()})
    model.set_params(dynamics=skda.Map(lambda x, p: x + p["root"] ** 2, noise_std=4.0))
    grid = np.linspace(-6, 6, 999)
    (std,) = grid_filter(grid, st.norm.pdf(grid), None, [st.norm(grid**2, 4).pdf(-2)])[1]
    est = skda.DirectFilter(model, n_particles=2000, replay_rows=0, random_state=0).fit([0.0, -2.0])
    assert est.params_std_["root"] == pytest.approx(std, rel=0.03)


def test_a_drifting_parameter_leaves_its_past_in_the_state():
    model = still(skda.Gaussian([0.0]), skda.Sensor(noise_std=1.0))
    model.set_params(
        dynamics__step=lambda x, p: x + p["speed"],
        params={"speed": skda.RandomWalk(st.norm(0, 0.1), 1.0)},
    )
    est = skda.UnitedFilter(model, n_members=4000, random_state=0).fit([NAN] * 4)
    assert est.analysis_["state_std"][-1] ** 2 == pytest.approx(0.09 + 9 + 4 + 1, rel=0.03)


@pytest.mark.parametrize("size", [2, 30])
def test_the_direct_filter_learns_across_an_empty_row_with_its_input(size, tmp_path):
    model = random_walk(0.3, skda.Sensor(noise_std=0.01), params={"push": st.norm()}, inputs=["u"])
    model.set_params(dynamics__step=lambda x, p: x + p["u"] * p["push"], initial__mean=[0] * size)
    y = np.outer([0, 1, NAN, 5], np.ones(size))
    data = xr.Dataset({"y": (("time", "component"), y), "u": ("time", [0, 1, 3, 1.0])})
    data["time"] = range(4)
    est = skda.DirectFilter(model, replay_rows=0, random_state=0)
    est.fit(data.isel(time=slice(3))).save(tmp_path / "run")
    found = skda.load(tmp_path / "run", model).partial_fit(data.isel(time=[3])).analysis_
    precision = 1 + size * np.array([1 / 0.09, 1 / 0.09, 1 / 0.09 + 4**2 / 0.18])
    assert_allclose(found["params_std"][1:, 0], precision**-0.5, rtol=0.01)
    assert_allclose(found["params"][1:, 0], 1 - 1 / precision, rtol=0.01)


def test_each_published_iteration_weighs_the_parameters_again():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x + p["a"], noise_std=0.5**0.5),
        skda.Sensor(noise_std=1e-3),
        skda.Gaussian([0.0]),
        {"a": st.norm(0, 1)},
    )
    for n in (1, 3):
        options = {"method": "published", "jitter": 0.0, "n_particles": 20_000, "n_iterations": n}
        est = skda.UnitedFilter(model, prior_score="covariance", random_state=0, **options)
        est.fit([NAN, 1.0])
        # A noisy forecast, weighed by the same noise, sees the parameter with variance 1.
        assert_allclose(
            [est.params_["a"], est.params_std_["a"] ** 2], [n / (n + 1), 1 / (n + 1)], atol=0.04
        )


@pytest.mark.parametrize("share", [0.0, 0.25, 1.0])
def test_parameter_relaxation_gives_back_its_share_of_the_lost_spread(share):
    sensor = skda.Sensor(lambda x, p: x + p["bias"], noise_std=0.5)
    model = still(skda.Gaussian([0.0]), sensor, params={"bias": st.norm(0, 1)})
    est = skda.AugmentedEnKF(model, parameter_relaxation=share, random_state=0).fit([1.0])
    assert est.params_["bias"] == pytest.approx(0.8, abs=0.01)
    assert est.params_std_["bias"] == pytest.approx(0.2**0.5 + share * (1 - 0.2**0.5), rel=0.01)


def test_members_that_blow_up_are_redrawn_with_the_spread_of_the_rest():
    model = still(
        skda.Gaussian([0.0], std=1.0), skda.Sensor(noise_std=1.0), params={"a": st.norm()}
    )
    model.set_params(dynamics__step=lambda x, p: x + 0 * p["a"].log())
    with pytest.warns(skda.FilterWarning, match="1000 of 2000 members"):
        est = skda.AugmentedEnKF(model, n_members=2000, random_state=0).fit([NAN, NAN])
    assert est.analysis_["state_std"][-1] == pytest.approx(1, abs=0.06)
    assert est.params_std_["a"] == pytest.approx(st.halfnorm.std(), abs=0.04)


def test_a_local_filter_learns_a_parameter_from_the_one_place_that_sees_it():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x + p["level"]),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian(np.zeros(50)),
        {"level": st.norm(0, 1)},
    )
    y = np.full((2, 50), NAN)
    y[1, 7] = 1
    est = skda.AugmentedEnKF(model, localization_radius=1, random_state=0).fit(y)
    assert_allclose([est.params_["level"], est.params_std_["level"] ** 2], [0.8, 0.2], atol=0.01)


@quiet
def test_a_shock_that_no_parameter_explains_does_not_pass_for_evidence():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x + p["level"], noise_std=0.1),
        skda.Sensor(noise_std=0.1),
        skda.Gaussian(np.zeros(20)),
        {"level": st.norm(0, 0.1)},
    )
    y = np.stack([np.full(20, NAN), 2 + np.resize([10.0, -10], 20)])
    assert (
        abs(skda.UnitedFilter(model, n_members=400, random_state=0).fit(y).params_["level"]) < 0.1
    )


# Trajectories


@pytest.fixture(scope="module")
def sparse_record():
    """Gaps four windows long, across which only the sampler can carry the data."""
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.99 * x, noise_std=(1 - 0.99**2) ** 0.5),
        skda.Sensor(noise_std=0.1),
        skda.Gaussian([0.0], std=1.0),
    )
    y = np.full(33, NAN)
    y[[0, 16, 32]] = [1.5, 1.2, 1.5]
    prior, exact = (
        gaussian_prior(5, random_state=0).fit(model),
        skda.KalmanFilter(model).fit(y).smooth(y),
    )

    def misses(**options):
        """The worst error of the mean, and of the spread, in exact standard deviations."""
        est = skda.ScoreBasedDA(model, prior=prior, n_members=300, random_state=0, **options)
        errors = abs(est.fit(y).analysis_[["state", "state_std"]] - exact) / exact["state_std"]
        return errors.max().to_array().values

    return misses


def test_langevin_steps_with_momentum_carry_data_across_long_gaps(sparse_record):
    # 4.7 and 1.5 with no Langevin steps; 0.8 and 0.2 with no momentum.
    assert (sparse_record() < [0.4, 0.17]).all()
    assert sparse_record(correction_size=1e-9)[0] > 3


@pytest.mark.slow
def test_published_corrections_do_so_too(sparse_record):
    assert (sparse_record(method="published", n_steps=128) < [1.6, 0.6]).all()
    assert sparse_record(method="published", n_steps=128, n_corrections=0)[0] > 3


def test_the_neural_filter_goes_on_training_from_its_last_weights():
    members = np.random.default_rng(0).normal(np.repeat([-1.0, 1.0], 300), 0.1)[:, None]
    model = still(ensemble(members), skda.Sensor(noise_std=100.0))
    est = skda.NeuralScoreFilter(model, random_state=0).fit([0.0])
    draws = est.set_params(n_train_steps=1, learning_rate=1e-6).partial_fit([0.0]).ensemble_
    assert (abs(draws) < 0.5).mean() < 0.08  # 0.38 under the Gaussian alone


def untrained(model, **options):
    """The neural filter with no more than its Gaussian denoiser."""
    return skda.NeuralScoreFilter(
        model, n_train_steps=1, learning_rate=1e-6, random_state=0, **options
    )


def test_the_flow_has_the_right_spread_on_few_levels():
    model = still(skda.Gaussian([0.0], std=1.0), skda.Sensor(noise_std=1.0))
    est = untrained(model, n_steps=8, n_members=40_000)
    assert_allclose(est.fit([1.0]).predict(return_std=True), [[0.5], [0.5**0.5]], rtol=0.05)


def test_each_draw_linearizes_around_its_own_estimate():
    _, mean, std = one_update(lambda x: x**3, 1.0, 2.0, 0.7, 25.0)
    est = untrained(still(skda.Gaussian([2.0], std=0.7), skda.Sensor(lambda x, p: x**3, 1.0)))
    assert_allclose(est.fit([25.0]).predict(return_std=True), [[mean], [std]], atol=0.1 * std)


def test_fresh_draws_are_inflated_like_the_members():
    model = still(skda.Gaussian(np.zeros(8), std=1.0), skda.Sensor(noise_std=0.1))
    est = untrained(model, n_members=16).fit(np.zeros((1, 8)))
    assert est.sample(2000).std() == pytest.approx(
        est.analysis_["state_std"].mean().item(), rel=0.1
    )


def test_published_guidance_is_widened_so_that_a_precise_sensor_does_not_blow_it_up():
    model = random_walk(0.19**0.5, skda.Sensor(noise_std=0.05)).set_params(
        dynamics__step=lambda x, p: 0.9 * x, initial=skda.Gaussian([0.0], std=1.0)
    )
    y = np.r_[1, NAN, NAN, 0, NAN, -1]
    options = {"method": "published", "n_steps": 128, "n_corrections": 2, "n_members": 100}
    est = skda.ScoreBasedDA(model, prior=gaussian_prior(6), random_state=0, **options)
    exact = skda.KalmanFilter(model).fit(y).smooth(y)
    assert_allclose(est.fit(y).analysis_["state"], exact["state"], atol=0.2)
