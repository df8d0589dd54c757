"""Matching the entries of a prior's frames to a model's cells and parameters, by their labels."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from skda.labels._array import LabelledArray
from skda.labels._grid import Grid
from skda.labels._variables import spans
from skda.model._priors import split_parameters
from skda.model.bound._model import BoundModel
from skda.smoothers.learning._learnt import Learnt


def prior_entries(model: BoundModel, learnt: Learnt) -> Tensor:
    """Where each cell, and then each unknown, of the model stands in a frame of the prior."""
    own, other, shapes = model.grid, learnt.grid, model.unknowns.shapes
    every = np.arange(len(learnt.mean))
    if learnt.parameters == shapes and set(own.variables) <= set(other.variables or own.variables):
        numbers = split_parameters(every[other.size :], learnt.parameters)
        with suppress(ValueError):  # the labels differ
            found = np.concatenate([_cells(own, other), *(numbers[n].ravel() for n in shapes)])
            if np.array_equal(np.sort(found), every):
                return torch.from_numpy(found.astype(int)).to(model.like.device)
    raise ValueError(
        "The prior was trained on states over "
        f"{dict(zip(other.dims, other.shape, strict=True))} with the unknown parameters "
        f"{list(learnt.parameters)}, but the model has "
        f"{dict(zip(own.dims, own.shape, strict=True))} and {list(shapes)}. "
        "They must agree in coordinates and mask: train a prior for this model."
    )


def _cells(own: Grid, other: Grid) -> np.ndarray:
    """The number in ``other`` of each of its own cells, and NaN for one that is not there."""
    if own.variables and other.variables:
        where, parts = spans(other), own.variables.items()
        return np.concatenate([where[n].start + _cells(p, other.variables[n]) for n, p in parts])
    numbers = LabelledArray.of(other.label(np.arange(other.size, dtype=float)), "the prior")
    if (own.labelled and other.labelled) or set(own.dims) == set(other.dims):
        return own.fill(numbers, broadcast=False)[0]
    return own.at_cells(numbers.values[0]) if own.shape == other.shape else np.array([np.nan])
