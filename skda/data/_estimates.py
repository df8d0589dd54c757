"""The estimates of a run, as arrays: at one time, over a block of times, and all together."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, groupby
from typing import Any, NamedTuple, cast

import numpy as np

from skda.data._times import joined, n_before

ARRAYS = ("state", "state_std", "params", "params_std")


class Outlier(NamedTuple):
    """A value that was rejected: its ``position`` among the sensor's, and its ``departure``."""

    sensor: str
    position: int
    value: float
    departure: float
    series: int = 0


class Estimate(NamedTuple):
    """The estimate at one time. With independent series, each part has a first axis over them.

    ``quantiles`` has a row for each of their levels, over the state and then the parameters.
    """

    label: Any
    state: np.ndarray
    state_std: np.ndarray
    params: np.ndarray
    params_std: np.ndarray
    diagnostics: dict[str, Any]
    outliers: tuple[Outlier, ...] = ()
    quantiles: np.ndarray | None = None

    @property
    def moments(self) -> tuple[np.ndarray, ...]:
        return self.state, self.state_std, self.params, self.params_std

    def with_moments(self, arrays: Iterable[np.ndarray]) -> "Estimate":
        return self._replace(**dict(zip(ARRAYS, arrays, strict=True)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class EstimateBlock:
    """The estimates at several times, each part with a first axis over those."""

    label: np.ndarray
    state: np.ndarray
    state_std: np.ndarray
    params: np.ndarray
    params_std: np.ndarray
    diagnostics: dict[str, np.ndarray]
    outliers: Mapping[int, Sequence[Sequence[Any]]] = field(default_factory=dict)
    quantiles: np.ndarray | None = None

    @classmethod
    def of(cls, estimates: Sequence[Estimate]) -> "EstimateBlock":
        """Stack estimates. A diagnostic or a quantile is NaN at the times that have none."""
        names = {name: None for estimate in estimates for name in estimate.diagnostics}
        return cls(
            joined([estimate.label for estimate in estimates]),
            **{
                name: cast(Any, np.array([getattr(own, name) for own in estimates]))
                for name in ARRAYS
            },
            diagnostics={n: _stacked([own.diagnostics.get(n) for own in estimates]) for n in names},
            outliers={
                k: [list(o) for o in own.outliers]
                for k, own in enumerate(estimates)
                if own.outliers
            },
            quantiles=_stacked([estimate.quantiles for estimate in estimates]),
        )

    def __len__(self) -> int:
        return len(self.label)

    def __iter__(self) -> Iterator[Estimate]:
        return map(self.at, range(len(self)))

    def at(self, k: int) -> Estimate:
        """A view of the estimate at time ``k``."""
        return Estimate._make(
            [
                *(getattr(self, name)[k] for name in ("label", *ARRAYS)),
                {name: values[k] for name, values in self.diagnostics.items()},
                tuple(Outlier(*parts) for parts in self.outliers.get(k, ())),
                None if self.quantiles is None else self.quantiles[k],
            ]
        )

    def copy_at(self, k: int) -> Estimate:
        """A copy of the estimate at time ``k``, which does not keep the block alive."""
        found = self.at(range(len(self))[k])
        quantiles = None if found.quantiles is None else found.quantiles.copy()
        return found.with_moments(map(np.copy, found.moments))._replace(quantiles=quantiles)

    def since(self, first: int) -> "EstimateBlock":
        """The times from ``first`` on: a view while they are the majority, and else a copy."""
        return self._span(first, len(self), copies=2 * first > len(self))

    def until(self, stop: int) -> "EstimateBlock":
        return self._span(0, stop, copies=False)

    def _span(self, first: int, stop: int, copies: bool) -> "EstimateBlock":
        def part(values: np.ndarray) -> Any:
            return values[first:stop].copy() if copies else values[first:stop]

        return EstimateBlock(
            part(self.label),
            **{name: part(getattr(self, name)) for name in ARRAYS},
            diagnostics={name: part(values) for name, values in self.diagnostics.items()},
            outliers={k - first: own for k, own in self.outliers.items() if first <= k < stop},
            quantiles=None if self.quantiles is None else part(self.quantiles),
        )


class History:
    """The latest ``most`` estimates. A block stays in its arrays."""

    def __init__(
        self, pieces: Iterable[Estimate | EstimateBlock] = (), most: int | None = None
    ) -> None:
        self.pieces, self.most, self._length = deque[Estimate | EstimateBlock](), most, 0
        for piece in pieces:
            self.append(piece)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Estimate]:
        for piece in self.pieces:
            yield from piece if isinstance(piece, EstimateBlock) else [piece]

    def append(self, piece: Estimate | EstimateBlock) -> None:
        if n_times := _length(piece):
            self.pieces.append(piece)
        self._length += n_times
        while self.most is not None and (excess := self._length - self.most) > 0:
            oldest = self.pieces.popleft()
            self._length -= min(_length(oldest), excess)
            if isinstance(oldest, EstimateBlock) and len(oldest) > excess:
                self.pieces.appendleft(oldest.since(excess))

    def forget_from(self, label: Any) -> None:
        """Drop the estimates at that time and after it."""
        while self.pieces and not n_before(np.atleast_1d(self.pieces[-1].label)[-1:], label):
            piece = self.pieces.pop()
            self._length -= _length(piece)
            if isinstance(piece, EstimateBlock):
                self.append(piece.until(n_before(piece.label, label)))

    def revise(self, estimates: Sequence[Estimate]) -> None:
        """Replace the latest estimates, as far as those are held."""
        latest: list[Estimate] = []
        while self.pieces and len(latest) < len(estimates):
            latest[:0] = History([self.pieces.pop()])
        n = min(len(latest), len(estimates))
        self.pieces.extend([*latest[: len(latest) - n], *estimates[len(estimates) - n :]])

    def stretch(self) -> EstimateBlock:
        """Copy all the estimates into one block."""
        if not any(isinstance(piece, EstimateBlock) for piece in self.pieces):
            return EstimateBlock.of(list(self))
        parts: list[Any] = []
        for kind, group in groupby(self.pieces, type):
            pieces: list[Any] = list(group)
            parts += pieces if kind is EstimateBlock else [EstimateBlock.of(pieces)]
        return _concatenated(parts)


def _length(piece: Estimate | EstimateBlock) -> int:
    return len(piece) if isinstance(piece, EstimateBlock) else 1


def _stacked(values: Sequence[Any]) -> Any:
    """Stack values, with NaN in place of each None. None if all are."""
    if (some := next((value for value in values if value is not None), None)) is None:
        return None
    blank = np.full(np.shape(some), np.nan, np.result_type(some, np.float32))
    return np.array([blank if value is None else value for value in values])


def _concatenated(parts: Sequence[EstimateBlock]) -> EstimateBlock:
    def column(values: list[Any]) -> Any:
        if (firsts := _stacked([None if own is None else own[0] for own in values])) is None:
            return None
        blanks = (
            np.broadcast_to(a, (len(part), *a.shape)) for a, part in zip(firsts, parts, strict=True)
        )
        return np.concatenate(
            [b if own is None else own for own, b in zip(values, blanks, strict=True)]
        )

    names = {name: None for part in parts for name in part.diagnostics}
    starts, labels = accumulate(map(len, parts), initial=0), [part.label for part in parts]
    is_alike = len({own.dtype for own in labels}) == 1
    return EstimateBlock(
        np.concatenate(labels) if is_alike else joined([label for own in labels for label in own]),
        **{name: column([getattr(part, name) for part in parts]) for name in ARRAYS},
        diagnostics={
            name: column([part.diagnostics.get(name) for part in parts]) for name in names
        },
        outliers={
            start + k: o
            for start, part in zip(starts, parts, strict=False)
            for k, o in part.outliers.items()
        },
        quantiles=column([part.quantiles for part in parts]),
    )


def idle_estimate(
    label: Any, like: np.ndarray, n_unknown: int, names: Iterable[str], n_series: int
) -> Estimate:
    """The estimate of series that took no step: nothing observed, and NaN moments.

    ``like`` gives the size and the dtype of a state, and ``names`` the diagnostics.
    """
    state, params = (
        np.full((n_series, n), np.nan, like.dtype) for n in (like.shape[-1], n_unknown)
    )
    zeros = {"n_observed": 0, "n_outliers": 0, "log_likelihood": 0.0}
    diagnostics = {name: np.full(n_series, zeros.get(name, np.nan)) for name in names}
    return Estimate(label, state, state.copy(), params, params.copy(), diagnostics)


def with_estimate(whole: Estimate, series: Any, part: Estimate) -> Estimate:
    """Write the estimate of some series into the arrays of the whole."""
    for target, values in zip(whole.moments, part.moments, strict=True):
        target[series] = values
    for name, values in part.diagnostics.items():
        whole.diagnostics[name][series] = values
    if part.quantiles is None:
        return whole
    quantiles = whole.quantiles
    if quantiles is None:
        shape = (len(whole.state), *part.quantiles.shape[-2:])
        quantiles = np.full(shape, np.nan, whole.state.dtype)
    quantiles[series] = part.quantiles
    return whole._replace(quantiles=quantiles)


def among_more_series(estimate: Estimate, places: np.ndarray, n_series: int) -> Estimate:
    """Move an estimate's series to their ``places`` among more, of which the others are idle."""
    whole = idle_estimate(
        estimate.label, estimate.state, estimate.params.shape[-1], estimate.diagnostics, n_series
    )
    whole = with_estimate(whole, places, estimate)
    outliers = tuple(o._replace(series=int(places[o.series])) for o in estimate.outliers)
    return whole._replace(outliers=outliers)
