"""Pooling the errors of variables that have different units."""

import numpy as np

from skda.labels._grid import Grid
from skda.labels._variables import spans


def error_scales(truth: np.ndarray, grid: Grid, period: np.ndarray | None) -> np.ndarray:
    """What to divide each cell's error by, given the truth as ``(times, ..., size)``.

    That is one, unless the truth holds several variables: then it is the standard deviation of each
    over its times and cells. An angle has that of a uniform one, and a constant its own size.
    """
    scales = np.ones(grid.size)
    given = [span for span in spans(grid).values() if np.isfinite(truth[..., span]).any()]
    for span in given if len(given) > 1 else ():
        values = truth[..., span][np.isfinite(truth[..., span])]
        if period is not None and period[span.start]:
            scales[span] = period[span.start] / 12**0.5
        else:
            scales[span] = values.std() if np.ptp(values) else abs(values[0]) or 1.0
    return scales
