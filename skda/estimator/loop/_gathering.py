"""The summaries of many played rows, turned into their estimates in one go."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from skda.core.tape._structure import rebuilt
from skda.estimator.loop._step import estimate_of
from skda.labels._estimates import ARRAYS, Stretch
from skda.methods._method import Method


def gathered(
    method: Method[Any], labels: np.ndarray, summaries: Sequence[tuple[Any, list[np.ndarray]]]
) -> Stretch:
    """Each summary is a form and its arrays."""
    groups = defaultdict(list)
    for k, (form, _) in enumerate(summaries):
        groups[id(form)].append(k)
    parts = []
    for rows in groups.values():
        columns = map(np.array, zip(*(summaries[k][1] for k in rows), strict=True))
        try:
            parts.append(estimate_of(method, None, rebuilt(summaries[rows[0]][0], columns)))
        except FloatingPointError:  # the first row at fault names its time
            for label, (form, arrays) in zip(labels, summaries, strict=True):
                estimate_of(method, label, rebuilt(form, iter(arrays)))

    def merged(values: list[Any], dtype: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
        whole = np.empty((len(labels), *shape), dtype)
        for rows, own in zip(groups.values(), values, strict=True):
            whole[rows] = own
        return whole

    def field(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else merged(values, values[0].dtype, values[0].shape[1:])

    def diagnostic(name: str) -> np.ndarray:
        values = [part.diagnostics[name] for part in parts]
        return merged(values, int if np.result_type(*values).kind == "i" else float)

    diagnostics = {name: diagnostic(name) for name in parts[0].diagnostics}
    fields = {name: field(name) for name in (*ARRAYS, "quantiles")}
    return Stretch(labels, diagnostics=diagnostics, **fields)
