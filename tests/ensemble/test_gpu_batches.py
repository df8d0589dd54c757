"""The local analysis as a GPU makes it, with the CPU taken for one."""

import numpy as np
import xarray as xr
from grids import EXACT, letkf, offline, smooth, taper
from numpy.testing import assert_allclose

import skda
from skda.ensemble import _local_analysis
from skda.linalg import _devices


def test_on_a_gpu_one_precise_value_sends_only_its_own_patches_to_decompositions(monkeypatch):
    x = np.arange(1000.0)
    members = xr.DataArray(smooth((20, 1000)), {"x": x}, ("member", "x"))
    error = xr.ones_like(members[0]).where(members["x"] != 500, 1e-5)
    n_decomposed, decompose = [], _local_analysis._by_decomposition

    def counted(anomalies, *rest):
        n_decomposed.append(anomalies[..., 0].numel())
        return decompose(anomalies, *rest)

    monkeypatch.setattr(_local_analysis, "_by_decomposition", counted)
    monkeypatch.setattr(_devices, "_HOSTS", set())
    model = offline(members, skda.Sensor(noise_std="error"))
    est = skda.EnsembleKalmanFilter(model, localization_radius=12, **EXACT)
    found = est.analyze(members, xr.Dataset({"y": 0 * error, "error": error}))
    assert 0 < sum(n_decomposed) < 200
    expected = letkf(members.values, members.values, 0, error.values, taper(x[:, None] - x, 12))
    assert_allclose(found, expected, atol=1e-4)
