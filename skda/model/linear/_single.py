"""One row of a small linear model in NumPy, where a call costs a fraction of torch's.

A whole Kalman step is one QR decomposition (Kailath, Sayed and Hassibi 2000, chapter 12).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs

from skda.core.devices._dtypes import dtype_name
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Rows
from skda.model.linear._reading import read_first_row

_LARGEST, _MOST_PATTERNS = 50, 64


class Stepped(NamedTuple):
    mean: np.ndarray
    root: np.ndarray
    std: np.ndarray
    forecast_std: np.ndarray
    n_values: int
    log_evidence: float
    innovation: float


class _Pattern(NamedTuple):
    """For the values at some ``columns``.

    ``matrix`` and ``shift`` turn a row into the whitened prediction and then the forecast. ``work``
    has rows for the old root, the model's noise and the sensor's, and a column for the residual.
    """

    columns: np.ndarray
    whitener: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray
    work: np.ndarray
    log_constant: float


class SingleRows:
    """For rows like the only one of a record, whichever of their values are missing."""

    def __init__(self, model: BoundModel, rows: Rows, found: Any) -> None:
        (self._channel,), self._size = rows.channels.values(), model.grid.size
        self._transition, self._outputs = found
        self._patterns: dict[bytes, _Pattern | None] = {}
        self._upper = np.triu(np.ones((self._size,) * 2, dtype_name(model.like.dtype)))
        (self._decompose,) = get_lapack_funcs(["geqrf"], [self._upper])

    @classmethod
    def of(cls, model: BoundModel, rows: Rows) -> "SingleRows | None":
        """None if the model is not linear, or too large to gain."""
        found = read_first_row(model, rows) if model.grid.size + rows.width <= _LARGEST else None
        return found and cls(model, rows, found)

    def step(self, mean: np.ndarray, root: np.ndarray, values: np.ndarray) -> Stepped | None:
        """None if the noise is not a plain Gaussian one."""
        key = np.isfinite(values).tobytes()
        if (pattern := self._patterns.get(key) or self._learn(key, values)) is None:
            return None
        columns, whitener, matrix, shift, work, log_constant = pattern
        n, m = self._size, len(columns)
        ahead = mean.dot(matrix) + shift
        work[:n, :-1] = root.dot(matrix)
        work[2 * n :, -1] = values[columns].dot(whitener) - ahead[:m]
        found = self._decompose(work)[0]
        white, gain, root = found[:m, -1], found[:m, m:-1], found[m : m + n, m:-1] * self._upper
        misfit, variance = float(white.dot(white)), np.einsum("ij,ij->j", root, root)
        log_scale = sum(map(math.log, map(abs, found.diagonal()[:m].tolist())))
        return Stepped(
            ahead[m:] + white.dot(gain),
            root,
            np.sqrt(variance),
            np.sqrt(variance + np.einsum("ij,ij->j", gain, gain)),
            m,
            -misfit / 2 - log_scale - log_constant if m else 0.0,
            misfit / m if m else math.nan,
        )

    def _learn(self, key: bytes, values: np.ndarray) -> _Pattern | None:
        try:
            reading, columns = self._channel.template(values, "")
        except ValueError:  # the plain step names the time
            return None
        transition, n = self._transition, self._size
        matrix, shift, noise = transition.matrix, transition.shift, transition.root
        whitener, log_constant = matrix.new_zeros(0, 0), 0.0
        if reading is None:
            columns = np.zeros(0, int)
        elif not reading.is_gaussian or reading.period is not None:
            return None
        else:
            slopes, offset = (reading.whiten(reading.select(own)) for own in self._outputs)
            whitener = reading.whiten(torch.ones_like(offset[0]).diag())
            log_constant = reading.log_constant
            shift = torch.cat([shift @ slopes + offset, shift], 1)
            matrix, noise = (torch.cat([own @ slopes, own], 1) for own in (matrix, noise))
        m = len(columns)
        work = np.zeros((2 * n + m, m + n + 1), self._upper.dtype, "F")
        work[n : 2 * n, :-1], work[2 * n :, :m] = noise.numpy(), np.eye(m)
        if len(self._patterns) > _MOST_PATTERNS:
            self._patterns.clear()
        parts = whitener.numpy(), matrix.numpy(), shift[0].numpy()
        return self._patterns.setdefault(key, _Pattern(columns, *parts, work, log_constant))
