"""The Kalman filter and smoother as scans over time (Sarkka and Garcia-Fernandez 2021).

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
from skda.kalman._equations import loses_precision
from skda.kalman._linear_system import (
    Filtered,
    LinearRows,
    entries_per_row,
    filter_step,
    may_be_linear,
    reach,
    read_system,
)
from skda.linalg._batch import as_batch, map_tensors
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import (
    column_lengths,
    covariance_factor,
    inverse,
    product,
    series_innermost,
)
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Rows

# A scan does several times the arithmetic, which pays only while a step is mostly overhead: for a
# small state, for few entries in the covariances of all series, and for more than a few rows.
_LARGEST_STATE, _MANY_ENTRIES, _FEW_ROWS = 24, 800, 8
# The score and the information that later rows give about a state, for each series.
Later = tuple[Tensor, Tensor]
_LEAST_STEPS, _ENTRIES_PER_LEAP = 3, 1_500_000


class _Span(NamedTuple):
    """Over some rows: the last state given the one before them, and what they say of that one."""

    matrix: Tensor
    shift: Tensor
    covariance: Tensor
    score: Tensor
    information: Tensor


def filter_rows(belief: Normal, system: LinearRows) -> Filtered:
    """With the rows as a first axis."""
    n_series, size = belief.mean.shape
    parts: list[Filtered] = []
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
    return parts[0] if len(parts) == 1 else Filtered(*map(torch.cat, zip(*parts, strict=True)))


def smooth_rows(
    system: LinearRows, filtered: Filtered, later: Later | None
) -> tuple[Tensor, Tensor, Later] | None:
    """Means, standard deviations, and what these rows and the ``later`` say of the state before.

    None if rounding has spoilt them.
    """
    if filtered.mean.shape[-1] > _LARGEST_STATE:
        return None
    n_rows, spans, zeros = len(system), _spans(system), 0 * filtered.root[0]
    # This passes nothing on, so that no series hears of the next.
    end = _Span(zeros, zeros[:, :1], zeros, *(later or (zeros[:, :1], zeros)))
    lasts = slice(n_rows - 1, None, n_rows)
    _put(spans, lasts, _joined(_mapped(lambda part: part[lasts], spans), end))
    scanned = _scan(_mapped(lambda part: part.flip(0), spans), lambda a, b: _joined(b, a))
    before = _mapped(lambda part: part.flip(0), scanned)
    after = _mapped(lambda part: part.roll(-1, 0), before)
    _put(after, lasts, end)
    again = _mapped(lambda part: part.roll(-1, 0), _joined(spans, after))
    _put(again, lasts, end)
    known = _known(Normal(*map(_by_series, filtered[:2])))
    found, check = (_joined(known, _seen(*own[3:])) for own in (after, again))
    if not _agree(found.shift, found.covariance, check).all():
        return None
    mean, std = found.shift.squeeze(-2), found.covariance.diagonal(0, -2, -1).sqrt()
    # A value far sharper than what it reads swamps all else that is known of that.
    spread = std + column_lengths(_by_series(system.transition.root))
    sharpness = (_by_series(system.slopes).abs() * spread.unsqueeze(-2)).sum(-1)
    if (sharpness > torch.finfo(std.dtype).eps ** -0.2).any():
        return None
    carried = before.score[::n_rows], before.information[::n_rows]
    return _by_rows(mean, n_rows), _by_rows(std, n_rows), carried


def _stepped(belief: Normal, system: LinearRows) -> Filtered:
    steps = []
    for k in range(len(system)):
        steps.append(filter_step(belief, system[k]))
        belief = Normal(*steps[-1][:2])
    return Filtered(*map(torch.stack, zip(*steps, strict=True)))


def _scanned(belief: Normal, system: LinearRows) -> Filtered:
    """Up to the first row that does not bear it out."""
    n_rows, spans = len(system), _spans(system)
    firsts = slice(0, None, n_rows)
    _put(spans, firsts, _joined(_known(belief), _mapped(lambda part: part[firsts], spans)))
    found = _scan(spans, _joined)
    mean = found.shift.squeeze(-2).roll(1, 0)
    root = covariance_factor((found.covariance + found.covariance.mT) / 2)[0].mT.roll(1, 0)
    mean[firsts], root[firsts] = belief.mean, belief.root
    steps = filter_step(Normal(mean, root), map_tensors(_by_series, system))
    holds = _agree(steps.mean.unsqueeze(-2), product(steps.root.mT, steps.root), found)
    n_sound = int(_by_rows(holds, n_rows).all(1).cumprod(0).sum())
    return Filtered(*(_by_rows(part, n_rows)[:n_sound] for part in steps))


def _spans(system: LinearRows) -> _Span:
    """Of one row each, series after series."""
    rows = map_tensors(_by_series, system)
    step, slopes = rows.transition, rows.slopes
    covariance = product(step.root.mT, step.root)
    return _joined(
        _Span(step.matrix, step.shift, covariance, 0 * step.shift, 0 * covariance),
        _seen(product(rows.data.unsqueeze(-2), slopes), product(slopes.mT, slopes)),
    )


def _seen(score: Tensor, information: Tensor) -> _Span:
    zeros = torch.zeros_like(information)
    return _Span((1 + zeros[:, 0]).diag_embed(), zeros[:, :1], zeros, score, information)


def _known(belief: Normal) -> _Span:
    """It takes nothing from the span before, so a series can begin with it."""
    covariance = product(belief.root.mT, belief.root)
    zeros = torch.zeros_like(covariance)
    return _Span(zeros, belief.mean.unsqueeze(-2), covariance, zeros[:, :1], zeros)


def _joined(first: _Span, second: _Span) -> _Span:
    first, second = _mapped(series_innermost, first), _mapped(series_innermost, second)
    coupling = product(second.information, first.covariance)
    coupling.diagonal(0, -2, -1).add_(1)
    shrink = inverse(coupling)
    onward, backward = product(shrink, second.matrix), product(first.matrix, shrink)
    surprise = second.score - product(first.shift, second.information)
    spread = product(first.covariance, onward)
    return _Span(
        product(first.matrix, onward),
        product(first.shift, second.matrix) + product(surprise, spread) + second.shift,
        product(second.matrix.mT, spread) + second.covariance,
        product(surprise, backward.mT) + first.score,
        product(product(backward, second.information), first.matrix.mT) + first.information,
    )


def _scan(spans: _Span, join: Callable[[_Span, _Span], _Span]) -> _Span:
    """Each joined to all before it: first in pairs, and then those between."""
    if (n := len(spans.matrix)) == 1:
        return spans
    odd = _scan(join(_sliced(spans, 0, n - 1, 2), _sliced(spans, 1, n, 2)), join)
    found = _mapped(torch.clone, spans)
    _put(found, slice(1, n, 2), odd)
    if n > 2:
        _put(found, slice(2, n, 2), join(_sliced(odd, 0, (n - 1) // 2), _sliced(spans, 2, n, 2)))
    return found


def _agree(mean: Tensor, covariance: Tensor, span: _Span) -> Tensor:
    """To a small share of the spread, and to what the means' own size leaves of it."""
    eps = torch.finfo(mean.dtype).eps
    std = covariance.diagonal(0, -2, -1).sqrt().unsqueeze(-2)
    sizes = (mean.abs() / std).nan_to_num(0, 0).amax(-1, keepdim=True)
    allowed = std * (eps**0.65 + 100 * eps * sizes) + 100 * eps * mean.abs()
    is_near = (covariance - span.covariance).abs() <= eps**0.65 * std * std.mT
    return (is_near & ((mean - span.shift).abs() <= allowed)).all(-1).all(-1)


def _last(filtered: Filtered) -> Normal:
    return Normal(filtered.mean[-1], filtered.root[-1])


def _mapped(function: Callable[[Tensor], Tensor], spans: _Span) -> _Span:
    return _Span(*map(function, spans))


def _put(spans: _Span, places: slice, values: _Span) -> None:
    for whole, part in zip(spans, values, strict=True):
        whole[places] = part


def _sliced(spans: _Span, *ends: int) -> _Span:
    return _mapped(lambda part: part[slice(*ends)], spans)


def _by_series(values: Tensor) -> Tensor:
    return values.transpose(0, 1).flatten(0, 1)


def _by_rows(values: Tensor, n_rows: int) -> Tensor:
    return values.unflatten(0, (-1, n_rows)).transpose(0, 1)


# Many rows of a linear model in one go. A row with anything amiss is left to the plain step.


class Leap(NamedTuple):
    belief: Normal
    estimates: EstimateBlock


class ParallelKalman:
    """After a leap that falls short, each wait for the next is four times as long as the last."""

    def __init__(self, model: BoundModel, rows: Rows) -> None:
        self._model, self._rows, self._due, self._wait = model, rows, 0, 1
        entries = math.prod(model.batch) * entries_per_row(model, rows)
        self._length = max(_ENTRIES_PER_LEAP // entries, 1)

    @staticmethod
    def pay(rows: Rows) -> bool:
        """Reading the matrices costs as much as a few plain steps."""
        return len(rows) >= _LEAST_STEPS or sum(rows.gaps.n_steps or ()) >= _LEAST_STEPS

    def filtered(self, k: int, belief: Normal, series_status: SeriesStatus | None) -> Leap | None:
        if k < self._due:
            return None
        span, leap = slice(k, min(k + self._length, len(self._rows))), None
        if (system := self._system(span, series_status)) is not None:
            leap = self._leap(k, system, filter_rows(self._batched(belief), system))
        if (reached := k + (len(leap.estimates) if leap else 0)) < span.stop:
            self._due, self._wait = reached + self._wait, 4 * self._wait
        return leap

    def smoothed(
        self, belief: Normal, series_status: SeriesStatus | None
    ) -> list[EstimateBlock] | None:
        """All the rows, or else none. To save memory, each leap is made again on the way back."""
        n_rows, leaps, later = len(self._rows), [], None
        if (
            series_status is not None
            and series_status.n_level(self._rows, slice(0, n_rows)) < n_rows
        ):
            return None
        for k in range(0, n_rows, self._length):
            span = slice(k, min(k + self._length, n_rows))
            if (system := self._system(span, None)) is None:
                return None
            leap = self._leap(k, system, filtered := filter_rows(self._batched(belief), system))
            if leap is None or k + len(leap.estimates) < span.stop:
                return None
            leaps.append((span, belief, leap.estimates))
            belief = leap.belief
        for span, belief, estimates in reversed(leaps):
            if later is not None:
                system = cast(LinearRows, self._system(span, None))
                filtered = filter_rows(self._batched(belief), system)
            if (found := smooth_rows(cast(LinearRows, system), filtered, later)) is None:
                return None
            # The last row has no later data.
            own = slice(-1 if later is None else None)
            estimates.state[own], estimates.state_std[own] = (
                self._plain(m[own]) for m in found[:2]
            )
            later = found[2]
        return [estimates for _, _, estimates in leaps]

    def _system(self, span: slice, series_status: SeriesStatus | None) -> LinearRows | None:
        model, rows = self._model, self._rows
        if rows.record.tables or rows.repeats or not may_be_linear(model):
            return None
        n = rows.inputs.n_complete(span)
        if series_status is not None and n:
            n = series_status.n_level(rows, slice(span.start, span.start + n))
        span = slice(span.start, span.start + n)
        return read_system(model, rows, span) if span.stop > span.start else None

    def _leap(self, k: int, system: LinearRows, found: Filtered) -> Leap | None:
        std = column_lengths(found.root.flatten(0, 1)).view(found.mean.shape)
        is_sound = (found.mean + std).sum(-1).add(found.log_evidence).isfinite()
        is_sound &= (found.mean.abs() < reach(std)).all(-1)
        is_sound &= ~loses_precision(found.forecast_std, std)
        if not (n := int(is_sound.all(1).cumprod(0).sum())):
            return None
        count = self._plain(system.count[:n]).astype(int)
        evidence, innovation = (self._plain(part[:n]).astype(float) for part in found[2:4])
        diagnostics = {
            "n_observed": count,
            "n_outliers": np.zeros_like(count),
            "log_likelihood": np.where(count, evidence, 0),
            "innovation": np.where(count, innovation, np.nan),
        }
        moments = self._plain(found.mean[:n]), self._plain(std[:n])
        nothing = moments[0][..., :0]
        last = (part[n - 1] if self._model.batch else part[n - 1, 0] for part in found[:2])
        estimates = EstimateBlock(
            self._rows.labels[k : k + n], *moments, nothing, nothing, diagnostics
        )
        return Leap(
            Normal(*(part.clone(memory_format=torch.contiguous_format) for part in last)), estimates
        )

    def _batched(self, belief: Normal) -> Normal:
        return belief if self._model.batch else as_batch(belief)

    def _plain(self, values: torch.Tensor) -> np.ndarray:
        return (values if self._model.batch else values[:, 0]).numpy(force=True)
