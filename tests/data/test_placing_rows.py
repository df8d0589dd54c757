"""Finding cells by their coordinates, and giving rows their times once."""

import numpy as np
import pytest

from skda.data._arrays import Coordinate
from skda.data._clock import Clock
from skda.data._coordinates import find_cells
from skda.data._record import Record
from skda.data._timeline import Timeline


def test_cells_of_a_curved_grid_are_found_in_any_order():
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(-60, 60, (3, 4)), rng.uniform(-180, 180, (3, 4))
    chosen = rng.permutation(12)[:6].reshape(2, 3)
    among = [Coordinate(("j", "i"), lat, {}), Coordinate(("i", "j"), lon.T, {})]
    wanted = [lat.flat[chosen], lon.flat[chosen] % 360]
    wanted[0][0, 0], chosen[0, 0] = 89.0, -1
    cells = [Coordinate(("j", "i"), values, {}) for values in wanted]
    found, shape = find_cells(cells, among, ("j", "i"), [None, 360.0])
    np.testing.assert_array_equal(found, chosen)
    assert shape == (3, 4)


def _after_one_day():
    clock = Clock(None, "1D", has_dt=True, reads_time=False)
    first = Record({}, 1, np.array([1.0]), time_units="days", zone="")
    return clock, Timeline.start(clock, first).place(clock, first)[2]


def test_a_record_is_timed_once():
    clock, timeline = _after_one_day()
    record = timeline.timed(clock, Record({}, 1, np.array([48.0]), time_units="hours", zone=""))
    assert record.labels.tolist() == [2.0]
    assert timeline.timed(clock, record) is record


def test_times_of_another_kind_are_not_taken_as_timed():
    clock, timeline = _after_one_day()
    with pytest.raises(ValueError, match="The times are dates"):
        timeline.timed(clock, Record({}, 1, np.array(["2024-01-01"], "M8[s]"), zone=""))
