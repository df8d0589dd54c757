import numpy as np
import pytest
import scipy.stats as st

import skda


def test_a_mean_forecast_of_zero_does_not_make_the_other_draws_look_blown_up():
    step = skda.Map(lambda x, p: p["level"] + 0 * x, noise_std=0.6, dt=1)
    first, level = skda.Gaussian(0.0, std=1.0), {"level": st.norm()}
    model = skda.StateSpaceModel(step, skda.Sensor(noise_std=0.8), first, level, t0=-1)
    est = skda.UnitedFilter(model, n_members=2000, n_particles=8, random_state=0)
    # Two readings of the level, each with a variance of one.
    est.fit([np.nan, 1.0, 2.0])
    assert est.params_["level"] == pytest.approx(1.0, abs=0.1)
    assert est.params_std_["level"] == pytest.approx(3**-0.5, rel=0.1)
