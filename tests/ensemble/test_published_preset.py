"""``method="published"`` is enough by itself, yields to other settings, and suits old files."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.stats as st
from numpy.testing import assert_allclose, assert_array_equal

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
SCORE, UNITED, NEURAL = skda.EnsembleScoreFilter, skda.UnitedFilter, skda.NeuralScoreFilter
SIZES = {
    SCORE: {"n_members": 8, "n_steps": 20},
    UNITED: {"n_members": 8, "n_steps": 20, "n_particles": 8},
    NEURAL: {"n_members": 8, "n_steps": 20, "n_train_steps": 1},
    skda.DirectFilter: {"n_particles": 8},
}
DATA = np.array([np.nan, 0.4, 1.1])


def model_for(make):
    is_unknown = make in (UNITED, skda.DirectFilter)
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x / 2 + p["push"], noise_std=1.0, dt=1),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian([0.0], std=1.0),
        {"push": st.norm() if is_unknown else 0.3},
    )


def fitted(make, **settings):
    return make(model_for(make), random_state=0, **SIZES[make], **settings).fit(DATA)


@pytest.mark.parametrize(
    ("make", "parts"),
    [
        (SCORE, {"prior_score": "samples", "schedule": "softened", "batch_size": 1}),
        (UNITED, {"prior_score": "samples", "schedule": "straight", "batch_size": 8}),
        (NEURAL, {"guidance": "damped", "localization_radius": None, "inflation": 1.0}),
    ],
)
def test_the_preset_stands_for_the_papers_settings(make, parts):
    alone, spelt = (fitted(make, method="published", **own) for own in ({}, parts))
    assert_array_equal(alone.ensemble_, spelt.ensemble_)


@pytest.mark.parametrize(
    ("make", "setting"),
    [
        (SCORE, {"prior_score": "diagonal"}),
        (SCORE, {"schedule": "straight"}),
        (SCORE, {"batch_size": 3}),
        (UNITED, {"prior_score": "covariance"}),
        (UNITED, {"schedule": "softened"}),
        (UNITED, {"batch_size": 2}),
        (NEURAL, {"guidance": "covariance"}),
        (NEURAL, {"inflation": 2.0}),
    ],
)
def test_a_given_setting_overrides_the_preset(make, setting):
    alone, changed = (fitted(make, method="published", **own) for own in ({}, setting))
    assert not np.allclose(alone.ensemble_, changed.ensemble_)


@pytest.mark.parametrize(
    ("settings", "recovers"),
    [
        ({}, True),
        ({"method": "published"}, False),
        ({"method": "published", "shock_recovery": True}, True),
    ],
)
def test_the_published_network_recovers_from_shocks_only_if_asked(settings, recovers):
    est = fitted(NEURAL, **settings).partial_fit([[15.0], [25.0]])
    assert (est.analysis_["shocked"][-1] > 0) == recovers


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (NEURAL, {"guidance": "published"}, "use method='published'"),
        (SCORE, {"method": "published", "max_reruns": 1}, "which method='published' lacks"),
        (UNITED, {"method": "published", "batch_size": 1}, "would ignore the data"),
        *((make, {"method": "paper"}, "'adaptive', 'published'") for make in SIZES),
    ],
)
def test_refusals(make, settings, message):
    with pytest.raises(ValueError, match=message):
        fitted(make, **settings)


@pytest.mark.parametrize(
    ("name", "make", "settings"),
    [
        # method="published"
        ("united", UNITED, {"prior_score": "covariance"}),
        # The same, without the settings that the first formats lack.
        ("united-early", UNITED, {"prior_score": "covariance"}),
        # method="published", prior_score="samples"
        ("united-samples", UNITED, {"schedule": "softened"}),
        # guidance="published", inflation=2.0
        ("neural", NEURAL, {}),
    ],
)
@pytest.mark.exact_seeds
@pytest.mark.cpu_only
def test_a_file_of_format_9_goes_on_with_its_algorithm(name, make, settings, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format9-published.zip") as archive:
        path = archive.extract(f"{name}.skda", tmp_path)
    est = skda.load(path, model_for(make)).partial_fit(DATA[1:, None])
    expected = fitted(make, method="published", **settings)
    assert_allclose(est.ensemble_, expected.ensemble_, atol=1e-3)


@pytest.mark.parametrize("make", [skda.DirectFilter, NEURAL])
def test_compiled_dynamics_give_the_same_answer(make, graphs):
    found, expected = (fitted(make, compile=own).analysis_ for own in (True, False))
    assert graphs
    for name in {"state", "params"} & set(expected):
        assert_allclose(found[name], expected[name], atol=1e-5)
