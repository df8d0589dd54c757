"""Where a model's functions are tried: at states, times and inputs like those of its run."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch

from skda.labels._series import split_series
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Rows
from skda.model.records._conventions import in_sensor_units

# By name, the lowest and the highest value of each entry, stacked.
Ranges = Mapping[str, np.ndarray]

_ENTRIES_PER_TRIAL = 4096


class Trial(NamedTuple):
    """The arguments of one call. ``nudges`` has a sign for each entry of the ``states``."""

    states: np.ndarray
    nudges: np.ndarray
    time: float
    dt: float
    values: dict[str, np.ndarray]


class Probe(NamedTuple):
    """It is saved with the results, so that a covariate may grow, or lose its past, meanwhile.

    Attributes
    ----------
    mean, std
        The latest estimate of one series.
    first, last, gap
        The model times of the record, and the length of a gap.
    ranges
        Of the inputs, the covariates, and the data that a ``log_prob`` reads.
    """

    mean: np.ndarray
    std: np.ndarray
    first: float
    last: float
    gap: float
    ranges: Ranges

    def trials(self, unknowns: Ranges) -> Iterator[Trial]:
        """Two close to the estimate, which show small changes; and two far, for other regimes."""
        random = np.random.RandomState(0)  # NumPy promises never to change its stream
        mean, std = (np.nan_to_num(part.astype(float), posinf=0) for part in (self.mean, self.std))
        near = np.where(std > 0, 3 * std, np.where(mean == 0, 1, abs(mean) / 100))
        shape = np.clip(_ENTRIES_PER_TRIAL // len(mean), 2, 16), len(mean)
        ranges = sorted((name, _filled(ends)) for name, ends in {**self.ranges, **unknowns}.items())
        for k, width in enumerate([near, near, *[4 * near + abs(mean) / 2] * 2]):
            yield Trial(
                mean + width * random.uniform(-1, 1, shape),
                random.choice([-1.0, 1.0], shape),
                # A function may look the time up in a table that ends with the record.
                self.first + (0, 0.97, 0.31, 0.62)[k] * (self.last - self.first),
                self.gap * (1, 1, 0.5, 0.75)[k],
                {name: _within(ends, k, random) for name, ends in ranges},
            )


def _filled(ends: np.ndarray) -> np.ndarray:
    """An entry that never had a value takes the highest of the others."""
    return np.nan_to_num(np.where(np.isnan(ends), np.fmax.reduce(ends, None), ends))


def _within(ends: np.ndarray, k: int, random: np.random.RandomState) -> np.ndarray:
    """Values that occurred, and so are valid, but for the last trial."""
    low, high = ends
    if k < 3:
        is_high = random.uniform(size=low.shape) < (0, 1, 0.5)[k]
        return np.asarray(np.where(is_high, high, low))
    return np.where(low < high, (low + high) / 2, np.where(high == 0, 1, 2 * high))


def data_key(sensor: str) -> str:
    """Among the ranges. No parameter's name begins with a space."""
    return f" {sensor}"


def widened(ranges: Ranges, model: BoundModel, rows: Rows) -> Ranges:
    """The ranges of a run, after these rows too."""
    found = {}
    if model.inputs or model.covariates:
        varying = rows.varying(slice(None), list(rows.gaps.ends))
        found = {name: values.flatten(0, 1).numpy(force=True) for name, values in varying.items()}
    for name in (name for name in rows.channels if model.sensors[name].log_prob):
        data = split_series(rows.record.arrays[name], model.series, np.nan)
        data = in_sensor_units(model.sensors[name], data, None, rows.layouts)[0]
        layout = rows.layouts[name]
        values = layout.fill(data, False).reshape(-1, layout.size)
        found[data_key(name)] = layout.unflatten(torch.tensor(values, device="cpu")).numpy()
    after = dict(ranges)
    for name, values in found.items():
        ends = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)]).astype(float)
        if name in ranges and ranges[name].shape == ends.shape:
            ends = np.stack([np.fmin(ends[0], ranges[name][0]), np.fmax(ends[1], ranges[name][1])])
        after[name] = ends
    return after
