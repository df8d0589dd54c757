"""The Kalman filter and smoother as associative scans (Särkkä and García-Fernández 2021).

The scan works with covariances, which rounding can spoil. So a square-root step is taken from each
of its results, all at once, and the scan is believed only as far as those steps bear it out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda.base._series_status import SeriesStatus
from skda.data._estimates import EstimateBlock
from skda.kalman._equations import loses_precision, noisy_update
from skda.kalman._linear_system import (
    LinearRows,
    entries_per_row,
    may_be_linear,
    probe_distance,
    read_system,
)
from skda.linalg._batch import as_batch, map_tensors
from skda.linalg._devices import eigh
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import (
    column_lengths,
    covariance_factor,
    inverse,
    product,
    series_innermost,
    solve_triangle,
    stack_rows,
    triangle,
)
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Rows

# A scan does several times the arithmetic, which pays only while a step is mostly overhead: for a
# small state, for few entries in the covariances of all series, and for more than a few rows.
_LARGEST_STATE, _MANY_ENTRIES, _FEW_ROWS = 24, 800, 8
# The score and the information that later rows give about a state, for each series.
_Information = tuple[Tensor, Tensor]
# The belief after some rows, and their estimates.
_Result = tuple[Normal, EstimateBlock]
_LEAST_STEPS, _ENTRIES_PER_BLOCK = 3, 1_500_000


class _Filtered(NamedTuple):
    """The results of the Kalman filter's step, for each row and series."""

    mean: Tensor
    root: Tensor
    log_evidence: Tensor
    innovation: Tensor
    forecast_std: Tensor


class ParallelKalman:
    """The ``Scan`` of a linear model: it takes the rows in blocks that fit in memory.

    A row with anything amiss is left to the loop. After each block that falls short, it waits four
    times as many rows as before until it tries again.
    """

    def __init__(self, model: BoundModel, rows: Rows) -> None:
        self._model, self._rows, self._due, self._wait = model, rows, 0, 1
        entries = math.prod(model.batch) * entries_per_row(model, rows)
        self._length = max(_ENTRIES_PER_BLOCK // entries, 1)

    @staticmethod
    def pays(rows: Rows) -> bool:
        """Whether there are enough steps: reading the matrices costs as much as a few of them."""
        return len(rows) >= _LEAST_STEPS or sum(rows.gaps.n_steps or ()) >= _LEAST_STEPS

    def filtered(self, k: int, belief: Normal, status: SeriesStatus | None) -> _Result | None:
        if k < self._due:
            return None
        span, result = slice(k, min(k + self._length, len(self._rows))), None
        if (system := self._system(span, status)) is not None:
            result = self._result(k, system, _filter_rows(self._batched(belief), system))
        if (reached := k + (len(result[1]) if result else 0)) < span.stop:
            self._due, self._wait = reached + self._wait, 4 * self._wait
        return result

    def smoothed(self, belief: Normal, status: SeriesStatus | None) -> list[EstimateBlock] | None:
        """All the rows, or None. To save memory, each block is filtered again on the way back."""
        n_rows, blocks, later = len(self._rows), [], None
        if status is not None and status.n_rows_in_step(self._rows, slice(0, n_rows)) < n_rows:
            return None
        for k in range(0, n_rows, self._length):
            span = slice(k, min(k + self._length, n_rows))
            if (system := self._system(span, None)) is None:
                return None
            filtered = _filter_rows(self._batched(belief), system)
            result = self._result(k, system, filtered)
            if result is None or k + len(result[1]) < span.stop:
                return None
            blocks.append((span, belief, result[1]))
            belief = result[0]
        for span, belief, estimates in reversed(blocks):
            if later is not None:
                system = cast(LinearRows, self._system(span, None))
                filtered = _filter_rows(self._batched(belief), system)
            if (found := _smooth_rows(cast(LinearRows, system), filtered, later)) is None:
                return None
            # The last row has no later data.
            own = slice(-1 if later is None else None)
            estimates.state[own], estimates.state_std[own] = (
                self._to_numpy(m[own]) for m in found[:2]
            )
            later = found[2]
        return [estimates for _, _, estimates in blocks]

    def _system(self, span: slice, status: SeriesStatus | None) -> LinearRows | None:
        """The linear system of as many rows as all series cross together, with all their inputs."""
        model, rows = self._model, self._rows
        if rows.record.tables or rows.repeats or not may_be_linear(model):
            return None
        n = rows.inputs.n_complete(span)
        if status is not None and n:
            n = status.n_rows_in_step(rows, slice(span.start, span.start + n))
        span = slice(span.start, span.start + n)
        return read_system(model, rows, span) if span.stop > span.start else None

    def _result(self, k: int, system: LinearRows, found: _Filtered) -> _Result | None:
        """The belief and estimates of the rows from the k-th up to the first unsound one."""
        std = column_lengths(found.root.flatten(0, 1)).view(found.mean.shape)
        is_sound = (found.mean + std).sum(-1).add(found.log_evidence).isfinite()
        is_sound &= (found.mean.abs() < probe_distance(std)).all(-1)
        is_sound &= ~loses_precision(found.forecast_std, std)
        if not (n := int(is_sound.all(1).cumprod(0).sum())):
            return None
        count = self._to_numpy(system.count[:n]).astype(int)
        evidence, innovation = (self._to_numpy(part[:n]).astype(float) for part in found[2:4])
        diagnostics = {
            "n_observed": count,
            "n_outliers": np.zeros_like(count),
            "log_likelihood": np.where(count, evidence, 0),
            "innovation": np.where(count, innovation, np.nan),
        }
        moments = self._to_numpy(found.mean[:n]), self._to_numpy(std[:n])
        nothing = moments[0][..., :0]
        last = (part[n - 1] if self._model.batch else part[n - 1, 0] for part in found[:2])
        estimates = EstimateBlock(
            self._rows.labels[k : k + n], *moments, nothing, nothing, diagnostics
        )
        belief = Normal(*(part.clone(memory_format=torch.contiguous_format) for part in last))
        return belief, estimates

    def _batched(self, belief: Normal) -> Normal:
        return belief if self._model.batch else as_batch(belief)

    def _to_numpy(self, values: Tensor) -> np.ndarray:
        return (values if self._model.batch else values[:, 0]).numpy(force=True)


def _filter_rows(belief: Normal, system: LinearRows) -> _Filtered:
    """Filter a batch of series: by the scan where that pays and holds, and else by steps."""
    n_series, size = belief.mean.shape
    parts: list[_Filtered] = []
    scans = size <= _LARGEST_STATE and n_series * size**2 < _MANY_ENTRIES
    n_stepped = _FEW_ROWS if scans else len(system)
    while len(system):
        if len(system) > n_stepped and len((scanned := _scanned(belief, system)).mean):
            parts.append(scanned)
            belief, system = _last(scanned), system[len(scanned.mean) :]
        # Past the row at which the scan went wrong, and each time farther.
        if len(stepped := system[:n_stepped]):
            parts.append(_stepped(belief, stepped))
            belief, system, n_stepped = _last(parts[-1]), system[n_stepped:], 2 * n_stepped
    return parts[0] if len(parts) == 1 else _Filtered(*map(torch.cat, zip(*parts, strict=True)))


def _filter_step(belief: Normal, row: LinearRows) -> _Filtered:
    """One square-root forecast and update, for each entry of a batch."""
    mean, root = row.transition.forecast(belief.mean.unsqueeze(-2), belief.root)
    residual = row.data - product(mean, row.jacobian.mT).squeeze(-2)
    forecast = Normal(mean.squeeze(-2), root)
    update = noisy_update(forecast, residual, row.jacobian, row.log_constant, row.count)
    found = update.belief.mean, update.belief.root, update.log_evidence
    return _Filtered(*found, update.diagnostics["innovation"], column_lengths(root))


def _stepped(belief: Normal, system: LinearRows) -> _Filtered:
    """Filter the rows one after another."""
    steps = []
    for k in range(len(system)):
        steps.append(_filter_step(belief, system[k]))
        belief = Normal(*steps[-1][:2])
    return _Filtered(*map(torch.stack, zip(*steps, strict=True)))


def _scanned(belief: Normal, system: LinearRows) -> _Filtered:
    """Filter the rows by one scan, up to the first that does not bear it out."""
    n_rows, elements = len(system), _elements(system)
    firsts = slice(0, None, n_rows)
    _put(
        elements, firsts, _combine(_of_belief(belief), _mapped(lambda part: part[firsts], elements))
    )
    found = _scan(elements, _combine)
    mean = found.shift.squeeze(-2).roll(1, 0)
    root = covariance_factor((found.covariance + found.covariance.mT) / 2)[0].mT.roll(1, 0)
    mean[firsts], root[firsts] = belief.mean, belief.root
    steps = _filter_step(Normal(mean, root), map_tensors(_by_series, system))
    holds = _agree(steps.mean.unsqueeze(-2), product(steps.root.mT, steps.root), found)
    n_sound = int(_by_rows(holds, n_rows).all(1).cumprod(0).sum())
    return _Filtered(*(_by_rows(part, n_rows)[:n_sound] for part in steps))


def _smooth_rows(
    system: LinearRows, filtered: _Filtered, later: _Information | None
) -> tuple[Tensor, Tensor, _Information] | None:
    """Smooth by the two-filter formula, ``p(x_k | y_1..k) p(y_k+1..n | x_k)``.

    A backward scan gives the second factor. The result is the means and the standard deviations,
    ``(rows, series, size)``, and what these rows and the ``later`` say of the state before them;
    or None if rounding has spoilt them.
    """
    if filtered.mean.shape[-1] > _LARGEST_STATE:
        return None
    n_rows, elements, zeros = len(system), _elements(system), 0 * filtered.root[0]
    # This passes nothing on, so that no series hears of the next.
    end = _Element(zeros, zeros[:, :1], zeros, *(later or (zeros[:, :1], zeros)))
    lasts = slice(n_rows - 1, None, n_rows)
    _put(elements, lasts, _combine(_mapped(lambda part: part[lasts], elements), end))
    scanned = _scan(_mapped(lambda part: part.flip(0), elements), lambda a, b: _combine(b, a))
    before = _mapped(lambda part: part.flip(0), scanned)
    after = _mapped(lambda part: part.roll(-1, 0), before)
    _put(after, lasts, end)
    again = _mapped(lambda part: part.roll(-1, 0), _combine(elements, after))
    _put(again, lasts, end)
    known = Normal(*map(_by_series, filtered[:2]))
    found, check = (_of_belief(_given(known, *own[3:])) for own in (after, again))
    if not _agree(found.shift, found.covariance, check).all():
        return None
    mean, std = found.shift.squeeze(-2), found.covariance.diagonal(0, -2, -1).sqrt()
    # A value far sharper than what it reads swamps all else that is known of that.
    spread = std + column_lengths(_by_series(system.transition.root))
    sharpness = (_by_series(system.jacobian).abs() * spread.unsqueeze(-2)).sum(-1)
    if (sharpness > torch.finfo(std.dtype).eps ** -0.2).any():
        return None
    carried = before.score[::n_rows], before.information[::n_rows]
    return _by_rows(mean, n_rows), _by_rows(std, n_rows), carried


def _given(belief: Normal, score: Tensor, information: Tensor) -> Normal:
    """A belief times the likelihood ``exp(score @ x' - x @ J @ x' / 2)``, in square-root form.

    With ``J = L L'`` and the triangle U of ``[L' root'; I]``, the new root is ``U'^-1 root``. The
    covariance of a vague belief would round off all that the data has fixed already.
    """
    seen = product(belief.root, _factor((information + information.mT) / 2)).mT
    upper = triangle(stack_rows(seen, torch.ones_like(belief.mean).diag_embed()))
    root = solve_triangle(upper.mT, belief.root, upper=False)
    innovation_score = score - product(belief.mean.unsqueeze(-2), information)
    return Normal(belief.mean + product(product(innovation_score, root.mT), root)[..., 0, :], root)


def _factor(information: Tensor) -> Tensor:
    """An L with ``L L' = information`` to rounding, also where too few rows leave it singular."""
    factor, failed = torch.linalg.cholesky_ex(information)
    if (is_singular := failed > 0).any():
        own = information[is_singular].nan_to_num(0, 0, 0)
        scale = own.diagonal(0, -2, -1).clamp(min=0).sqrt()[..., None]
        values, vectors = eigh((own / scale / scale.mT).nan_to_num(0, 0, 0))
        factor[is_singular] = scale * vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
    return factor.where(information.isfinite(), torch.nan)


class _Element(NamedTuple):
    """The paper's ``(A, b, C, eta, J)``, transposed, for a run of rows after a state x.

    Given x and their data, the last state is ``N(x @ matrix + shift, covariance)``. The data's
    log-likelihood is ``score @ x' - x @ information @ x' / 2``. ``shift`` and ``score`` are
    ``(n, 1, size)``, and the others ``(n, size, size)``.
    """

    matrix: Tensor
    shift: Tensor
    covariance: Tensor
    score: Tensor
    information: Tensor


def _elements(system: LinearRows) -> _Element:
    """The element of each single row, series after series."""
    rows = map_tensors(_by_series, system)
    step, jacobian = rows.transition, rows.jacobian
    covariance = product(step.root.mT, step.root)
    return _combine(
        _Element(step.matrix, step.shift, covariance, 0 * step.shift, 0 * covariance),
        _of_likelihood(product(rows.data.unsqueeze(-2), jacobian), product(jacobian.mT, jacobian)),
    )


def _of_likelihood(score: Tensor, information: Tensor) -> _Element:
    """The element that leaves the state as it is, and only observes it."""
    zeros = torch.zeros_like(information)
    return _Element((1 + zeros[:, 0]).diag_embed(), zeros[:, :1], zeros, score, information)


def _of_belief(belief: Normal) -> _Element:
    """The element that forgets the state before it, so that a series can begin with it."""
    covariance = product(belief.root.mT, belief.root)
    zeros = torch.zeros_like(covariance)
    return _Element(zeros, belief.mean.unsqueeze(-2), covariance, zeros[:, :1], zeros)


def _combine(first: _Element, second: _Element) -> _Element:
    """The associative operator: the element of one run of rows followed by another.

    With ``M = (I + J2 C1)^-1`` and ``d = eta2 - b1 J2``::

        A = A1 M A2     b   = b1 A2 + d C1 M A2 + b2     C = A2' C1 M A2 + C2
                        eta = d (A1 M)' + eta1           J = A1 M J2 A1' + J1
    """
    first, second = _mapped(series_innermost, first), _mapped(series_innermost, second)
    coupling = product(second.information, first.covariance)
    coupling.diagonal(0, -2, -1).add_(1)
    shrink = inverse(coupling)
    onward, backward = product(shrink, second.matrix), product(first.matrix, shrink)
    innovation_score = second.score - product(first.shift, second.information)
    spread = product(first.covariance, onward)
    return _Element(
        product(first.matrix, onward),
        product(first.shift, second.matrix) + product(innovation_score, spread) + second.shift,
        product(second.matrix.mT, spread) + second.covariance,
        product(innovation_score, backward.mT) + first.score,
        product(product(backward, second.information), first.matrix.mT) + first.information,
    )


def _scan(elements: _Element, combine: Callable[[_Element, _Element], _Element]) -> _Element:
    """Each element combined with all before it: first in pairs, and then those between."""
    if (n := len(elements.matrix)) == 1:
        return elements
    odd = _scan(combine(_sliced(elements, 0, n - 1, 2), _sliced(elements, 1, n, 2)), combine)
    found = _mapped(torch.clone, elements)
    _put(found, slice(1, n, 2), odd)
    if n > 2:
        _put(
            found,
            slice(2, n, 2),
            combine(_sliced(odd, 0, (n - 1) // 2), _sliced(elements, 2, n, 2)),
        )
    return found


def _agree(mean: Tensor, covariance: Tensor, element: _Element) -> Tensor:
    """Whether a Gaussian is an element's, to a small share of its spread and to rounding."""
    eps = torch.finfo(mean.dtype).eps
    std = covariance.diagonal(0, -2, -1).sqrt().unsqueeze(-2)
    sizes = (mean.abs() / std).nan_to_num(0, 0).amax(-1, keepdim=True)
    allowed = std * (eps**0.65 + 100 * eps * sizes) + 100 * eps * mean.abs()
    is_near = (covariance - element.covariance).abs() <= eps**0.65 * std * std.mT
    return (is_near & ((mean - element.shift).abs() <= allowed)).all(-1).all(-1)


def _last(filtered: _Filtered) -> Normal:
    return Normal(filtered.mean[-1], filtered.root[-1])


def _mapped(function: Callable[[Tensor], Tensor], elements: _Element) -> _Element:
    return _Element(*map(function, elements))


def _put(elements: _Element, places: slice, values: _Element) -> None:
    for whole, part in zip(elements, values, strict=True):
        whole[places] = part


def _sliced(elements: _Element, *ends: int) -> _Element:
    return _mapped(lambda part: part[slice(*ends)], elements)


def _by_series(values: Tensor) -> Tensor:
    """``(rows, series, ...)`` as one axis, series after series. ``_by_rows`` undoes it."""
    return values.transpose(0, 1).flatten(0, 1)


def _by_rows(values: Tensor, n_rows: int) -> Tensor:
    return values.unflatten(0, (-1, n_rows)).transpose(0, 1)
