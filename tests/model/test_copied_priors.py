"""scipy makes a standard normal of any copy of a ``Normal``; a model's copies keep their priors."""

import copy
import copyreg
import pickle
import subprocess
import sys

import pytest
import scipy.stats as st
from sklearn.base import clone

import skda

pytestmark = pytest.mark.skipif(not hasattr(st, "Normal"), reason="scipy has it from 1.15")


def model():
    normal = st.Normal(mu=3.0, sigma=1e-6)
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x),
        skda.Sensor(noise_std=1.0),
        [normal],
        {
            "plain": normal,
            "scaled": 2 * st.Normal(mu=3.0, sigma=1e-6),
            "mixed": st.Mixture([st.Normal(mu=3.0, sigma=1e-6)] * 2),
            "walk": skda.RandomWalk(st.Normal(mu=3.0, sigma=1e-6), 1e-9),
            "standard": st.Normal(),
        },
    )


def test_scipys_own_pickling_is_left_alone():
    assert st.Normal not in copyreg.dispatch_table


@pytest.mark.parametrize("copied", [clone, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_model_keeps_its_normal_priors(copied):
    twin = copied(skda.EnsembleKalmanFilter(model())).model
    found = twin.simulate([0], random_state=0)
    names = "truth", "true_plain", "true_scaled", "true_mixed", "true_walk"
    assert [found[name].item() for name in names] == pytest.approx([3, 3, 6, 3, 3], abs=1e-4)
    assert twin.params["plain"].mean() == 3
    assert twin.params["standard"].standard_deviation() == 1


def test_so_does_a_grid_search_which_copies_the_prior_by_itself():
    candidate = clone({"params__plain": st.Normal(mu=7.0, sigma=1e-6)}, safe=False)
    found = model().set_params(**candidate).simulate([0], random_state=0)
    assert found["true_plain"] == pytest.approx(7, abs=1e-4)


@pytest.mark.slow
def test_so_does_a_worker_that_has_never_made_a_normal():
    code = "import pickle, sys; m = pickle.load(sys.stdin.buffer); d = m.simulate([0], 0)"
    code += "; print(d.true_plain.item(), d.true_scaled.item(), d.true_mixed.item())"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(model()), capture_output=True, check=True
    )
    assert list(map(float, done.stdout.split())) == pytest.approx([3, 6, 3], abs=1e-4)
