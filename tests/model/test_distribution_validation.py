"""A ``distribution`` sensor leaves torch's validation as the user has set it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from torch import distributions as td

import skda

STATES = np.array([2.0, 5.0, 9.0, 12.0])


def validates():
    try:
        td.Normal(0.0, -1.0)
    except ValueError:
        return True
    return False


@pytest.fixture(autouse=True, params=[True, False], ids=["validated", "unvalidated"])
def validation(request):
    before = validates()
    td.Distribution.set_default_validate_args(request.param)
    yield request.param
    td.Distribution.set_default_validate_args(before)


def log_likelihood(distribution, y, states=STATES):
    """Of one value, for a state that is equally likely to be any of ``states``."""
    model = skda.StateSpaceModel(
        None,
        {"y": skda.Sensor(distribution=distribution)},
        xr.DataArray(states[:, None], dims=("member", "cell")),
    )
    est = skda.BootstrapParticleFilter(model, n_particles=len(states), random_state=0)
    return est.fit({"y": [y]}).log_likelihood_


def test_other_threads_see_the_users_setting(validation):
    seen = set()

    def counts(x, p):
        with ThreadPoolExecutor(1) as other:
            seen.add(other.submit(validates).result())
        return td.Poisson(x)

    log_likelihood(counts, 4.0)
    assert seen == {validation} == {validates()}


@pytest.mark.parametrize(
    ("distribution", "density"),
    [
        (lambda x, p: td.Binomial(x, 0.5), st.binom(STATES, 0.5).pmf(6)),
        (lambda x, p: td.Uniform(x - 4, x + 2), st.uniform(STATES - 4, 6).pdf(6)),
        (lambda x, p: td.Pareto(x, 0.5), st.pareto(0.5, scale=STATES).pdf(6)),
    ],
)
def test_data_outside_a_members_support_gives_it_no_weight(distribution, density):
    assert not density.all()
    assert log_likelihood(distribution, 6.0) == pytest.approx(np.log(density.mean()))


@pytest.mark.parametrize(
    ("distribution", "y"),
    [
        (lambda x, p: td.Poisson(x), 2.5),
        (lambda x, p: td.LogNormal(x, 1.0), -1.0),
        (lambda x, p: td.Dirichlet(x.expand(2)), [0.5, 0.7]),
        (lambda x, p: td.OneHotCategorical(x.expand(2)), [1.0, 1.0]),
        (lambda x, p: td.Multinomial(3, x.expand(2)), [2.0, 2.0]),
    ],
)
def test_data_outside_every_support_is_refused(distribution, y):
    with pytest.raises(ValueError, match="No particle can explain"):
        log_likelihood(distribution, y)


@pytest.mark.parametrize("states", [[-1.0, 3, 6], [3.0, 6, -1]])
def test_a_state_with_an_argument_out_of_range_has_no_weight(states):
    found = log_likelihood(lambda x, p: td.Poisson(x), 4.0, np.array(states))
    assert found == pytest.approx(np.log(st.poisson([3, 6]).pmf(4).sum() / 3))


def test_an_unvalidated_distribution_takes_any_value():
    found = log_likelihood(lambda x, p: td.Poisson(x, validate_args=False), 2.5)
    assert found == pytest.approx(np.log(st.gamma(3.5).pdf(STATES).mean()))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_covariance_may_depend_on_the_state():
    found = log_likelihood(lambda x, p: td.MultivariateNormal(0 * x, torch.diag_embed(x)), 1.0)
    assert found == pytest.approx(np.log(st.norm(0, STATES**0.5).pdf(1).mean()))


def test_the_users_own_branches_are_left_alone():
    def counts(x, p):
        return td.Poisson(2 * x if torch.tensor(False) else x)

    assert log_likelihood(counts, 4.0) == pytest.approx(np.log(st.poisson(STATES).pmf(4).mean()))
