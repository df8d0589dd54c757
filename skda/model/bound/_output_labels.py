"""The names that a sensor's own settings give to the outputs of its operator."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from skda.labels._arranging import labelled_for
from skda.labels._array import LabelledArray
from skda.labels._containers import UNNAMED
from skda.labels._grid import Grid
from skda.labels._series import split_series


def named_outputs(spec: Any, numbered: Grid, state: Grid, series: Grid | None) -> Grid:
    """The outputs under the labels of a sensor's noise or period, if that has one for each.

    They stand in the declared order, but the state's own labels in the state's.
    """
    for source in _settings(spec, series):
        dims = source.dims or ()
        if not dims or not set(dims) <= set(source.coords):
            continue
        for part in (replace(part, active=None) for part in state.parts if part.labelled):
            if part.shape == numbered.shape and set(part.dims) <= set(part.coords):
                with suppress(ValueError):  # other labels
                    if part.match(source)[0].size == part.size:
                        return replace(part, attrs={})
        if source.shape == numbered.shape:
            for dim, usual in zip(dims, numbered.dims, strict=True):
                if dim.startswith(UNNAMED) or dim in state.all_dims:
                    source = source.renamed(dim, usual)
            return replace(Grid.like(source), attrs={})
    return numbered


def _settings(spec: Any, series: Grid | None) -> Iterator[LabelledArray]:
    """Each over one series' outputs: of a covariance, its last axis with labels."""
    for name in ("noise_std", "noise_cov", "period"):
        value = labelled_for(getattr(spec, name), series)
        if not getattr(value, "coords", None):
            continue
        if name == "noise_cov" and value.ndim == 2:
            rows, columns = sorted(value.dims, key=lambda dim: dim in value.coords)
            value = value.isel({rows: 0}, drop=True).rename({columns: UNNAMED})
        yield split_series(LabelledArray.of(value, name, masks=False), series)
