"""The objective of a search: a filter's log-likelihood over the constant parameters.

Candidate values run through the filter as independent series, as many at once as it takes.
"""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from skda._random import mix_seed
from skda._warnings import FilterWarning
from skda.base._binding import Binding
from skda.base._filter import Filter
from skda.base._loop import TimeLoop
from skda.base._protocol import Method
from skda.base._state import FilterState
from skda.base._step import Outcome
from skda.data._arrays import LabelledArray
from skda.data._grid import Grid
from skda.data._series import BARE_AXIS, name_series
from skda.model._initial import ordered_parameters
from skda.model._priors import frozen, is_distribution
from skda.model._series import require_common_priors
from skda.model.bound._model import BoundModel
from skda.model.bound._unknowns import Unknowns

_CANDIDATE = "parameter candidate"
# What a filter raises at values that make no sense for the data.
_RULED_OUT = (ValueError, FloatingPointError, torch.linalg.LinAlgError)
# From a search's coordinates to the parameters' own units.
ToValues = Callable[[Tensor], Tensor]


class Objective:
    """``l(theta) = sum_k log p(y_k | y_1, ..., y_k-1, theta)``, as a filter estimates it.

    Points are ``(candidates, series, size)``; a plain model has one series. A candidate at which
    the filter fails has ``l = -inf``. With the same seed and number of candidates, each place among
    them gets the same random draws.
    """

    def __init__(self, filter: Filter, X: Any) -> None:
        self.filter, self.X, self._binding = clone(filter), X, Binding(filter.model)
        self.filter.verbose, self._with_priors = False, self._binding.declared
        self.unknowns = constant_unknowns(self._with_priors)
        medians = {name: frozen(p).median() for name, p in self.unknowns.priors.items()}
        declared = self._binding.declared = copy.copy(self._with_priors)
        declared.params = {**declared.params, **medians}
        self.model, self._record = self._binding.open(self.filter, X, one_row=False)
        self.series = self.model.series
        if self.series is not None:
            require_common_priors(self._with_priors, self.series)
        self.n_series = 1 if self.series is None else self.series.size
        self._models: dict[tuple[int, bool], BoundModel] = {(1, False): self.model}
        self._failure: Exception | None = None
        try:
            self.filter._check(self.model)
        except ValueError as error:
            raise ValueError(
                f"The filter is run at given values of {list(medians)}, and then: {error}"
            ) from error
        self.method = self.filter.build(self.model)
        # Faults of the data, or of the code, are told here and not taken for bad candidates.
        rows = self.loop(self.method, 0).rows
        if not self._record.has_data(self.model.sensors).any():
            raise ValueError("X holds no observed value, so it says nothing of the parameters.")
        is_alone = self._record.tables or self.filter.analysis_interval is not None
        self._chunk_size = (
            1 if is_alone else max(self.method.batch_size(rows.width) // self.n_series, 1)
        )
        self.n_rows = len(rows)
        self.log_likelihood(
            np.zeros((1, self.n_series, self.unknowns.size)), self.unknowns.values, 0
        )

    def log_likelihood(self, points: np.ndarray, to_values: ToValues, seed: int) -> np.ndarray:
        """l at each point, ``(candidates, series)``."""
        with torch.no_grad():
            parts = self._run_chunks(to_values(torch.from_numpy(np.array(points))), seed)
            return np.concatenate(list(parts))

    def terms(self, points: np.ndarray, to_values: ToValues, seed: int) -> np.ndarray:
        """Each row's term of l, ``(candidates, series, rows)``."""
        found, own = [], np.zeros((min(self._chunk_size, len(points)) * self.n_series, self.n_rows))

        def add(outcome: Outcome) -> None:
            place = 0 if outcome.part.series is None else outcome.part.series
            own[place, outcome.k] = outcome.estimate.diagnostics["log_likelihood"]

        with torch.no_grad():
            for log_lik in self._run_chunks(
                to_values(torch.from_numpy(np.array(points))), seed, add
            ):
                rows = own[: log_lik.size].reshape(*log_lik.shape, -1)
                found.append(np.where(np.isfinite(log_lik)[..., None], rows, -np.inf))
                own[:] = 0
        return np.concatenate(found)

    def with_gradients(
        self, points: np.ndarray, to_values: ToValues, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """l, and its gradient with respect to the points, by automatic differentiation."""
        found, gradients, terms = [], np.zeros_like(points), list[Tensor]()

        def add(outcome: Outcome) -> None:
            terms.append(outcome.update.log_evidence.sum())

        with torch.enable_grad():
            leaf = torch.from_numpy(np.array(points)).requires_grad_()
            for log_lik in self._run_chunks(to_values(leaf), seed, add):
                found.append(log_lik)
                if terms and (total := torch.stack(terms).sum()).requires_grad:
                    (own,) = torch.autograd.grad(total, leaf, retain_graph=True, allow_unused=True)
                    gradients += 0 if own is None else own.numpy()
                terms.clear()
        return np.concatenate(found), gradients

    def require_finite(self, log_lik: np.ndarray) -> None:
        """Refuse a series whose l is finite at none of some draws from the priors."""
        if len(lost := np.flatnonzero(~np.isfinite(log_lik).any(0))):
            where = "" if self.series is None else f" for {name_series(self.series, lost)}"
            raise ValueError(
                f"The filter failed, or could not explain the data{where}, at all of "
                f"{len(log_lik)} draws from the priors. Check the model and the data, or move the "
                f"priors. {self._failure or ''}"
            ) from self._failure

    def chunks(self, n: int) -> list[slice]:
        """Split n candidates evenly into groups that run together."""
        size = -(-n // -(-n // self._chunk_size))
        return [slice(start, min(start + size, n)) for start in range(0, n, size)]

    def _run_chunks(
        self, values: Tensor, seed: int, watch: Callable[[Outcome], None] | None = None
    ) -> Iterator[np.ndarray]:
        """Yield l for one group of candidates after another."""
        for chunk in self.chunks(len(values)):
            model = self.bound(len(own := values[chunk]))
            for name, value in self.unknowns.named(own.flatten(0, 1).to(model.like)).items():
                model.use_values(name, value.contiguous())
            own_seed = mix_seed(seed, str(chunk.start))
            yield self.run(self.filter.build(model), own_seed, watch)[0]

    def run(
        self, method: Method[Any], seed: int, watch: Callable[[Outcome], None] | None = None
    ) -> tuple[np.ndarray, FilterState | None]:
        """Filter the record: l of the model's candidates, and the last state unless all failed."""
        log_lik = np.full(method.model.batch or 1, -np.inf)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)  # most candidates are wrong
            try:
                run = self.loop(replace(method, is_searching=True), seed).run(watch=watch)
            except _RULED_OUT as error:
                self._failure = error
                return log_lik.reshape(-1, self.n_series), None
        log_lik[:] = np.where(
            run.totals.log_likelihood < np.inf, run.totals.log_likelihood, -np.inf
        )
        log_lik[list(run.series_status.failures if run.series_status else ())] = -np.inf
        return log_lik.reshape(-1, self.n_series), run

    def loop(self, method: Method[Any], seed: int) -> TimeLoop:
        """The time loop over a copy of the record for each candidate."""
        model, record = method.model, self._record
        if self.series is None and model.series is not None:
            tiled = {
                n: _tiled(a, *model.batch) for n, a in record.arrays.items() if n in model.sensors
            }
            record = replace(record, arrays={**record.arrays, **tiled})
        loop = self.filter._loop(method, record, FilterState.begun(method, record, seed))
        loop.sets_aside = True
        return loop

    def bound(self, n: int, with_priors: bool = False) -> BoundModel:
        """The model with n candidates for each series, the candidate changing slowest."""
        if (n, with_priors) not in self._models:
            one, own = self.model, self.series or Grid((), ())
            series = Grid((_CANDIDATE, *own.dims), (n, *own.shape), own.coords)
            if own.active is not None:
                series = series.masked(
                    np.tile(np.isin(np.arange(np.prod(own.shape)), own.active), n)
                )
            self._models[n, with_priors] = BoundModel(
                self._with_priors if with_priors else one.declared,
                one.grid,
                one.like.device,
                one.like.dtype,
                one.execution,
                series if n > 1 else self.series,
            )
        return self._models[n, with_priors]


class Coordinates:
    """Unconstrained coordinates u, in which a search stays within the priors' support.

    With ``r = centre + scale u``, a value is ``low + (high - low) sigmoid(r)`` between two bounds,
    ``bound +- exp(r)`` beside one, and else r. Centre and scale put each prior near N(0, 1).

    The priors' own latent coordinates end eight deviations out, and a maximum may lie farther.
    Only a discrete parameter keeps those.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, low, high = unknowns, unknowns.low, unknowns.high
        self._has_two, self._has_any = (high - low).isfinite(), low.isfinite() | high.isfinite()
        self.has_bound = self._has_any & ~unknowns.discrete
        self._origin = low.where(low.isfinite(), high).nan_to_num(0, 0, 0)
        self._width = (high - low).where(self._has_two, 2 * low.isfinite().to(low) - 1)
        below, above = self._unbounded(low.new_tensor(unknowns.quantiles))
        self._centre = ((above + below) / 2).masked_fill(unknowns.discrete, 0)
        self._scale = ((above - below) / 2).masked_fill(unknowns.discrete, 1)

    def values(self, points: Tensor) -> Tensor:
        """The parameters in their own units, ``(..., size)``."""
        raw, unknowns = self._centre + self._scale * points, self.unknowns
        # The limit keeps a branch that is not taken from overflowing, and spoiling the gradient.
        limit = torch.finfo(raw.dtype).max ** 0.5
        share = raw.sigmoid().where(self._has_two, raw.clamp(max=raw.new_tensor(limit).log()).exp())
        values = (self._origin + self._width * share).where(self._has_any, raw)
        if unknowns.discrete_names:
            values = unknowns.values(points.detach()).where(unknowns.discrete, values)
        return values

    def derivatives(self, points: Tensor) -> Tensor:
        """The derivative of each value by its own coordinate."""
        return torch.autograd.functional.vjp(self.values, points, torch.ones_like(points))[1]

    def points(self, latent: Tensor) -> Tensor:
        """The coordinates u of points given in the priors' latent coordinates."""
        raw = self._unbounded(self.unknowns.values(latent))
        points = ((raw - self._centre) / self._scale).where(~self.unknowns.discrete, latent)
        return points.where(points.isfinite(), latent)

    def toward_bound(self, points: Tensor, logs: float) -> Tensor:
        """Move the points closer to the nearest bound by a factor of ``exp(logs)``."""
        is_upper = self._has_two & (self._centre + self._scale * points > 0)
        return points + (2 * is_upper.to(points) - 1) * logs / self._scale

    def _unbounded(self, values: Tensor) -> Tensor:
        share = (values - self._origin) / self._width
        return share.logit().where(self._has_two, share.log()).where(self._has_any, values)


def constant_unknowns(model: Any) -> Unknowns:
    """The parameters that have a prior and do not drift."""
    priors = {name: v for name, v in ordered_parameters(model).items() if is_distribution(v)}
    return Unknowns(priors, torch.empty(0, dtype=torch.float64, device="cpu"))


def _tiled(array: LabelledArray, n: int) -> LabelledArray:
    """The array with a leading dimension of n candidates, in each row."""
    dims = array.dims or tuple(f"{BARE_AXIS} {k}" for k in range(len(array.shape)))
    values = np.broadcast_to(array.values[:, None], (len(array.values), n, *array.shape))
    return replace(array, values=values, dims=(_CANDIDATE, *dims))
