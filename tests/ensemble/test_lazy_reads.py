"""When ``analyze`` reads a Dask ensemble, and that Dask is optional."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from grids import EXACT, letkf, offline, smooth, taper
from numpy.testing import assert_allclose

import skda
from skda.ensemble.offline._problem import Problem


@pytest.mark.parametrize("first", [0, 7], ids=["whole", "sliced"])
def test_no_chunk_is_held_while_the_analysis_is_solved(first, monkeypatch):
    values, events, solve = smooth((10, 600)), [], Problem.solve

    def read(block_id):
        events.append(k := block_id[1])
        return values[:, 100 * k : 100 * (k + 1)]

    def logged(self, members):
        solution = solve(self, members)
        events.append("solved")
        return solution

    monkeypatch.setattr(Problem, "solve", logged)
    lazy = da.map_blocks(read, chunks=((10,), (100,) * 6), meta=np.empty((0, 0)))
    x = np.arange(first, 600.0)
    members = xr.DataArray(lazy[:, first:], {"x": x}, ("member", "x"))
    y = xr.DataArray(np.where(x == 250, 0.5, np.nan), {"x": x}, "x")
    est = skda.EnsembleKalmanFilter(offline(members.copy(data=values[:, first:])), **EXACT)
    found = est.set_params(localization_radius=12).analyze(members, y)
    assert not events
    found = found.compute(scheduler="threads", num_workers=4)
    assert events[:2] == [2, "solved"] and sorted(events[2:]) == list(range(6))
    weights = taper(x[:, None] - 250, 12)
    expected = letkf(values[:, first:], values[:, [250]], 0.5, 0.3, weights)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_skda_imports_without_dask():
    code = "import sys; sys.modules['dask'] = None; import skda"
    subprocess.run([sys.executable, "-c", code], check=True)
