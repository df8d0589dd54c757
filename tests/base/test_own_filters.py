"""Filters that users write: as an ensemble update, and as a whole method."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import Nudging
from numpy.testing import assert_allclose
from references import random_walk
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import skda


@dataclass(frozen=True)
class Linearized(skda.Method):
    """The extended Kalman filter as a textbook has it, for one series at a time."""

    inflation: float = 1.0

    def start(self, generator):
        first = self.model.initial.as_normal()
        return {"mean": first.mean, "cov": first.root.T @ first.root}

    def predict(self, belief, row, generator):
        batch = belief["mean"][None], belief["cov"][None]
        mean, cov = self.model.dynamics.advance_moments(*batch, row.context, row.gap)
        return {"mean": mean[0], "cov": self.inflation**2 * cov[0]}

    def update(self, belief, row, generator):
        mean, cov = belief["mean"], belief["cov"]
        residual = row.observation.residuals(mean[None])[0]
        sensor = (residual - row.observation.residuals(mean + torch.ones_like(mean).diag())).T
        total = sensor @ cov @ sensor.T + torch.ones_like(residual).diag()
        gain = torch.linalg.solve(total, sensor @ cov).T
        fit = residual @ torch.linalg.solve(total, residual) + total.logdet()
        after = {"mean": mean + gain @ residual, "cov": cov - gain @ total @ gain.T}
        return skda.Update(after, -fit / 2 - row.observation.log_constant)

    def moments(self, belief):
        return belief["mean"], belief["cov"].diag().sqrt()

    def draw(self, belief, n, generator):
        white = belief["mean"].new_empty(n, len(belief["mean"])).normal_(generator=generator)
        return belief["mean"] + white @ torch.linalg.cholesky(belief["cov"]).T


class Own(skda.Filter):
    def __init__(self, model, kind=Linearized, inflation=1.0):
        self.model, self.kind, self.inflation = model, kind, inflation

    def build(self, model):
        return self.kind(model, self.inflation)


def test_a_whole_filter_is_exact_and_passes_the_common_checks():
    skda.testing.check_filter(Own(None), tolerance=1e-4)


@pytest.mark.parametrize(
    "est",
    [
        skda.KalmanFilter(None),
        skda.EnsembleScoreFilter(None, n_members=200),
        skda.BootstrapParticleFilter(None),
        Nudging(None, n_members=400),
    ],
    ids=lambda est: type(est).__name__,
)
def test_the_built_in_filters_pass_them_too(est):
    skda.testing.check_filter(est)


class WritesIntoItsBelief(Linearized):
    def predict(self, belief, row, generator):
        belief.update(super().predict(belief, row, generator))
        return belief


class DrawsGlobally(Linearized):
    def update(self, belief, row, generator):
        found = super().update(belief, row, generator)
        return skda.Update(found.belief, found.log_evidence + 1e-3 * torch.rand(()))


class AssumesUnits(Linearized):
    def moments(self, belief):
        return belief["mean"], (belief["cov"].diag() + 1e-4).sqrt()


@pytest.mark.parametrize(
    ("settings", "rule"),
    [
        ({"inflation": 2.0}, "near the exact filter"),
        ({"kind": WritesIntoItsBelief}, "must not write into the belief"),
        ({"kind": DrawsGlobally}, "(?s)default device.*Row by row"),
        ({"kind": AssumesUnits}, "^[^\n]*\n- It is as good in other units[^\n]*$"),
    ],
)
def test_the_checks_name_the_rule_that_a_filter_breaks(settings, rule):
    with pytest.raises(AssertionError, match=rule):
        skda.testing.check_filter(Own(None, **settings))


def test_a_grid_search_finds_that_it_needs_no_inflation():
    y = random_walk().simulate(range(120), random_state=0)["y"].values
    search = GridSearchCV(Own(random_walk()), {"inflation": [0.3, 1, 3]}, cv=TimeSeriesSplit(2))
    assert search.fit(y).best_params_ == {"inflation": 1}


def test_series_start_from_their_own_parameters():
    level = xr.DataArray([-5.0, 5.0], {"site": ["a", "b"]})
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x, 0.1, dt=1),
        skda.Sensor(noise_std=1.0),
        lambda p, rng: p["level"] + rng.normal(0.0, 1.0),
        {"level": level},
        independent="site",
    )
    y = (0 * level).expand_dims(time=[0])
    assert_allclose(Own(model).fit(y).state_.values.ravel(), [-2.5, 2.5])


def test_what_a_method_cannot_do_is_refused_with_the_way_out(tmp_path):
    est = Own(random_walk()).fit(np.zeros((2, 2)))
    with pytest.raises(TypeError, match="no backward_kernel"):
        est.smooth(np.zeros((2, 2)))
    est.save(tmp_path / "run")
    for wrong in (None, Nudging):
        with pytest.raises(TypeError, match="cls=Own"):
            skda.load(tmp_path / "run", est.model, cls=wrong)
    with pytest.raises(ValueError, match="cannot estimate parameters"):
        Own(random_walk(params={"push": st.norm()})).fit(np.zeros((2, 2)))


def test_only_faults_of_the_data_or_the_users_model_are_put_down_to_a_series():
    class Buggy(Linearized):
        def update(self, belief, row, generator):
            raise IndexError("of the filter")

    y = xr.DataArray(np.zeros((2, 2, 2)), dims=("time", "site", "component"))
    est = Own(random_walk().set_params(independent="site"), Buggy)
    est.on_failure = "set_aside"
    with pytest.raises(IndexError) as caught:
        est.fit(y)
    assert not hasattr(caught.value, "__notes__")


def pushed(size):
    """Cells that know nothing of each other, but for one unknown push."""
    step = skda.Map(lambda x, p: 0.5 * x + p["push"], noise_std=0.5, dt=1)
    first = skda.Gaussian(xr.DataArray(np.zeros(size), {"x": np.arange(size * 1.0)}), std=1.0)
    return skda.StateSpaceModel(step, skda.Sensor(noise_std=0.5), first, {"push": st.norm(1, 2)})


@pytest.mark.parametrize("radius", [None, 50.0])
def test_an_update_learns_an_unknown_parameter_as_the_exact_filter_does(radius):
    y = pushed(2).simulate(range(12), random_state=0)["y"]
    joint = skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.cat([0.5 * x[:2] + x[2], x[2:]]), [0.5, 0.5, 0], dt=1),
        skda.Sensor(lambda x, p: x[:2], noise_std=0.5),
        skda.Gaussian([0.0, 0.0, 1.0], std=[1.0, 1.0, 2.0]),
    )
    mean, std = (v.values[2] for v in skda.KalmanFilter(joint).fit(y.values).predict(None, True))
    est = Nudging(pushed(2), n_members=2000, localization_radius=radius, random_state=0).fit(y)
    assert est.params_["push"] == pytest.approx(mean, abs=0.2 * std)
    assert est.params_std_["push"] == pytest.approx(std, rel=0.15)


class Resampler(skda.CustomFilter):
    def update(self, members, likelihood, generator):
        weights = likelihood.log_prob(members).softmax(0)
        return members[torch.multinomial(weights, len(members), True, generator=generator)]


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@pytest.mark.parametrize("make", [Nudging, Resampler])
def test_a_radius_lets_few_members_follow_many_cells(make):
    model = pushed(60).set_params(params={"push": 0.0})
    y = model.simulate(range(4), random_state=0)["y"]
    exact = skda.KalmanFilter(model).fit(y).analysis_

    def errors(radius):
        found = make(model, n_members=50, localization_radius=radius, random_state=0).fit(y)
        gaps = (found.analysis_ - exact) / exact["state_std"]
        return [math.sqrt((gaps[name] ** 2).mean()) for name in ("state", "state_std")]

    assert max(errors(1.0)) < 0.4 < errors(None)[0]


def test_log_prob_keeps_a_noise_that_depends_on_the_state():
    sensor = skda.Sensor(noise_std=lambda x, p: x.exp())
    model = skda.StateSpaceModel(None, sensor, skda.Gaussian([0.0, 0.0], std=1.0))
    grid = np.linspace(-6, 6, 1201)
    weights = st.norm.pdf(grid) * st.norm(grid, np.exp(grid)).pdf(-6)
    for radius in (None, 1.0):
        est = Resampler(model, n_members=20_000, localization_radius=radius, random_state=0)
        found = est.fit([[-6.0, -6.0]]).state_
        assert_allclose(found, weights @ grid / weights.sum(), atol=0.06)


def test_places_that_resample_leave_a_parameter_its_spread():
    y = pushed(8).simulate([0, 1], random_state=0)["y"]
    est = Resampler(pushed(8), n_members=4000, localization_radius=1.0, random_state=0).fit(y)
    # What one cell tells: the variance of its second value is 0.55 beside the push.
    assert est.params_std_["push"] == pytest.approx((1 / 4 + 1 / 0.55) ** -0.5, rel=0.15)


@dataclass(frozen=True)
class Weighing(skda.Method):
    """Importance sampling of the state and the parameters."""

    def start(self, generator):
        states, latent = self.model.first_with_latent(8000, generator)
        return {"states": states, "latent": latent}

    def predict(self, belief, row, generator):
        found = self.model.advance_with_latent(*belief.values(), row.context, row.gap, generator)
        return dict(zip(belief, found, strict=True))

    def update(self, belief, row, generator):
        fit = self.model.seen_with(row.observation, belief["latent"]).log_prob(belief["states"])
        chosen = torch.multinomial(fit.softmax(0), len(fit), True, generator=generator)
        after = {name: rows[chosen] for name, rows in belief.items()}
        return skda.Update(after, fit.logsumexp(0) - math.log(len(fit)))

    def moments(self, belief):
        return torch.std_mean(belief["states"], 0)[::-1]

    def parameter_moments(self, belief):
        return torch.std_mean(self.model.unknowns.values(belief["latent"]), 0)[::-1]

    def draw(self, belief, n, generator):
        return self.draw_jointly(belief, n, generator)[0]

    def draw_jointly(self, belief, n, generator):
        chosen = torch.randint(8000, (n,), generator=generator, device=generator.device)
        return belief["states"][chosen], self.model.unknowns.values(belief["latent"][chosen])


class Joint(skda.JointFilter):
    def __init__(self, model, kind=Weighing, random_state=0):
        self.model, self.kind, self.random_state = model, kind, random_state

    def build(self, model):
        return self.kind(model)


def test_a_joint_filter_is_checked_for_its_parameters():
    class Forgetful(Weighing):
        def start(self, generator):
            return super().start(generator) | {"states": self.model.first_states(8000, generator)}

    skda.testing.check_filter(Joint(None))
    with pytest.raises(AssertionError, match="It finds a parameter that sets the first state"):
        skda.testing.check_filter(Joint(None, Forgetful))


def test_a_joint_filter_learns_a_sensors_noise():
    sensor = skda.Sensor(noise_std=lambda x, p: p["std"])
    model = skda.StateSpaceModel(
        None, sensor, skda.Gaussian([0.0] * 6), {"std": st.uniform(0.1, 3)}
    )
    y, grid = np.array([[0.3, -0.6, 0.2, 0.5, -0.4, 0.7]]), np.linspace(0.1, 3.1, 601)
    weights = st.norm(0, grid).pdf(y.T).prod(0)
    found = Joint(model).fit(y).params_["std"]
    assert found == pytest.approx(weights @ grid / weights.sum(), abs=0.03)


@pytest.mark.parametrize(
    ("name", "wrong", "message"),
    [
        ("predict", lambda found: None, "predict must return the belief"),
        ("update", lambda found: found.belief, r"update must return skda.Update.*dict"),
        ("update", lambda found: skda.Update(found.belief, torch.ones(2)), "one log_evidence"),
        ("update", lambda found: skda.Update(found.belief, math.nan), "non-finite"),
        ("moments", lambda found: (found[0], found[1].diag()), r"shape \(2,\).*\(2, 2\)"),
        ("moments", lambda found: (found[0], -found[1]), "no negative standard deviation"),
        ("draw", lambda found: found[:1], "must draw tensors of n rows"),
    ],
)
def test_a_wrong_return_is_named(name, wrong, message):
    def changed(*arguments):
        return wrong(getattr(Linearized, name)(*arguments))

    est = Own(random_walk(), type("Wrong", (Linearized,), {name: changed}))
    with pytest.raises((TypeError, FloatingPointError), match=message):
        est.fit(np.zeros((2, 2))).simulate([2], n=5)


def test_settings_that_save_cannot_see_are_refused(tmp_path):
    class Tagged(skda.KalmanFilter):
        def __init__(self, model, **settings):
            super().__init__(model, **settings)

    with pytest.raises(TypeError, match="Name each setting"):
        Tagged(random_walk(), inflation=3.0).fit(np.zeros((2, 2))).save(tmp_path / "run")


def test_a_search_of_ones_own_saves(tmp_path):
    class Once(skda.MaximumLikelihood):
        def __init__(self, filter):
            super().__init__(filter, n_starts=1)

    search = Once(skda.KalmanFilter(pushed(1))).fit(np.arange(4.0))
    search.save(tmp_path / "run")
    loaded = skda.load(tmp_path / "run", pushed(1), cls=Once)
    assert type(loaded) is Once and loaded.params_ == search.params_
