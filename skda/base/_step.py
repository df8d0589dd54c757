"""One step of a filter: predict, screen the data, update, and sum the belief up."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda._random import resume_generator
from skda.base._monitor import (
    Monitor,
    parameter_alarms,
)
from skda.base._protocol import Alarm, DefersUpdates, Method
from skda.base._requirements import check_dynamics, warn_of_undeclared_angles
from skda.base._spreads import check_spreads, must_check_spreads
from skda.data._clock import Gap
from skda.data._estimates import Estimate, Outlier
from skda.data._times import describe
from skda.linalg._batch import any_series
from skda.linalg._devices import on_host
from skda.linalg._likelihood import Update
from skda.linalg._members import centre_kept
from skda.model.calling._context import Context
from skda.model.records._rows import Part, Row, Rows
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble
from skda.model.sensing._prediction import WeightedSamples
from skda.model.sensing._reading import PlacesDifferError, Reading


class Outcome(NamedTuple):
    """One step of some series, to the k-th row.

    The ``row`` has the noise that the update took. ``before`` is the belief at the last analysis.
    """

    k: int
    part: Part
    row: Row
    forecast: Any
    update: Update[Any]
    belief: Any
    estimate: Estimate
    alarms: list[Alarm]
    before: Any = None


@dataclass
class Stepper:
    """Takes the series of a ``Part`` from one row to the next.

    Attributes
    ----------
    on_forecast
        If given, it gets each forecast, with its row and the index of its series.
    outliers, earlier
        The values that were set aside, and those that were observed, since the last analysis.
    """

    method: Method[Any]
    rows: Rows
    generator: torch.Generator
    monitor: Monitor
    keeps_quantiles: bool
    outlier_threshold: float | None
    on_forecast: Callable[[int, Any, WeightedSamples], None] | None
    outliers: list[Outlier] = field(default_factory=list)
    earlier: tuple[ObservationEnsemble, ...] = ()

    def step(self, k: int, part: Part, belief: Any, screens: bool = True) -> list[Outcome]:
        """Predict and update. The series go apart if their outliers or sensors' places differ."""
        method = self.method
        row, before = self.rows.row(k, part), part.of(belief, method.model.batch)
        try:
            if (forecast := self._predict(k, part, before, row, screens)) is not None:
                row = replace(row, earlier=self.earlier) if self.earlier else row
                row = self._with_noise(before, forecast, row)
                update = self._update(forecast, row)
                stages = row, forecast, update, method.confined(update.belief)
                batch = np.shape(cast(Any, part.series))
                return [Outcome(k, part, *stages, *self._summarize(batch, *stages))]
            is_batch = isinstance(part.series, np.ndarray)
            parts = list(self.parts(k, np.asarray(part.series), part.gap)) if is_batch else [part]
        except PlacesDifferError as error:
            groups = [np.asarray(part.series)[error.groups == n] for n in np.unique(error.groups)]
            parts = [own for series in groups for own in in_parts(series, 1, part.gap)]
        return [outcome for own in parts for outcome in self.step(k, own, belief, False)]

    def ending_in(self, outcome: Outcome, belief: Any) -> Outcome:
        """A step with another end: its part of ``belief``, which is that of all the series."""
        part, own = outcome.part, outcome.part.of(belief, self.method.model.batch)
        stages = outcome.row, outcome.forecast, outcome.update, own
        estimate = self._summarize(np.shape(cast(Any, part.series)), *stages)[0]
        return outcome._replace(belief=own, estimate=estimate)

    def pass_by(self, k: int, part: Part, before: Any, screens: bool = True) -> Any:
        """Predict a row between two analyses, and keep what its sensors see of the members."""
        row = self.rows.row(k, part)
        if (forecast := self._predict(k, part, before, row, screens)) is None:
            return self.pass_by(k, part, before, False)
        if row.observation.size:
            row = self._with_noise(before, forecast, row)
            self.earlier += (cast(DefersUpdates, self.method).observation_ensemble(forecast, row),)
        return forecast

    def check(self, k: int, part: Part, belief: Any) -> None:
        """Before a step, now and then: check that the model suits the method."""
        method, name = self.method, self.monitor.name
        if (is_due := method.model.step_check.is_due(part.gap)) or must_check_spreads(method):
            row, before = self.rows.row(k, part), part.of(belief, method.model.batch)
            if is_due:
                check_dynamics(method, before, row, name)
            if must_check_spreads(method):
                check_spreads(method, row, name)

    def count(self, outcome: Outcome) -> Estimate:
        """After a step that has succeeded: add it to the totals, and warn of its alarms."""
        monitor, part, estimate = self.monitor, outcome.part, outcome.estimate
        diagnostics, alarms = estimate.diagnostics, outcome.alarms
        monitor.add(part, diagnostics)
        innovation, judged = diagnostics["innovation"], (has_data := diagnostics["n_observed"] > 0)
        if self.outliers:  # the check itself may have locked the data out
            counts, departure = _outliers_of(self.outliers, part, self.method.model.batch)
            diagnostics["n_outliers"], is_locked = counts, counts > diagnostics["n_observed"]
            innovation, judged = np.where(is_locked, departure**2, innovation), judged | is_locked
            estimate = estimate._replace(outliers=tuple(self.outliers))
        monitor.count_surprises(part, innovation, judged, estimate.label)
        if estimate.params.size and any_series(has_data) and not self.method.is_searching:
            moments, when = (estimate.params, estimate.params_std), describe(estimate.label)
            has_left = monitor.count_intervals(part, *moments)
            alarms = [*alarms, *parameter_alarms(self.method.model, *moments, has_left, when)]
        for alarm in alarms:
            monitor.hear(part, alarm)
        return estimate

    def parts(self, k: int, series: np.ndarray, gap: Gap) -> Iterator[Part]:
        """Group series by whether they have data, with no more at once than the method takes."""
        method, observed = self.method, self.rows.observed(k)[series]
        is_masked = method.traits.masks_idle_series
        for alike in [series] if is_masked else [series[observed], series[~observed]]:
            n_parts = math.ceil(len(alike) / method.batch_size(self.rows.width))
            yield from in_parts(alike, n_parts, gap)

    def side_stream(self) -> torch.Generator:
        """A copy of the generator, so that looking ahead leaves the run as it would have been."""
        return resume_generator(self.generator.get_state(), self.generator.device)

    def _predict(self, k: int, part: Part, before: Any, row: Row, screens: bool) -> Any:
        """The forecast; or None if values were set aside, so that it has to be made again."""
        method, threshold = self.method, self.outlier_threshold
        start = self.generator.get_state() if threshold and screens else None
        if (forecast := method.predict(before, row, self.generator)) is None:
            raise _wrong_return(method, "predict", "the belief after the gap", forecast)
        if threshold and start is not None and row.observation.size:
            states, values = method.screening_draws(*self._blind(before, forecast, row))
            seen = row.observation.with_members(method.model.unknowns.named(values))
            series = np.ravel(0 if part.series is None else part.series)
            if found := find_outliers(seen, states, threshold, series):
                self.rows.set_aside(k, found)
                self.outliers += found
                self.generator.set_state(start)  # some filters predict with an eye on the data
                return None
        if self.on_forecast:
            self.on_forecast(k, part.index, self._samples(before, forecast, row))
        return forecast

    def _blind(self, before: Any, forecast: Any, row: Row) -> tuple[Any, torch.Generator]:
        """The forecast as it stood before the row's data was seen, and a stream to draw from it."""
        generator = self.side_stream()
        if self.method.traits.predicts_with_data and row.observation.size:
            forecast = self.method.predict(before, row.blind(), generator)
        return forecast, generator

    def _samples(self, before: Any, forecast: Any, row: Row) -> WeightedSamples:
        method, (forecast, generator) = self.method, self._blind(before, forecast, row)
        states, values, weights = method.forecast_samples(forecast, row.has_data, generator)
        context = row.context.with_members(method.model.unknowns.named(values))
        return WeightedSamples(states, weights, context, method.traits.is_gaussian)

    def _with_noise(self, before: Any, forecast: Any, row: Row) -> Row:
        """The row with a Gaussian noise for each sensor whose own the method cannot use."""
        observation, traits = row.observation, self.method.traits
        takes_likelihoods = traits.sensor_noise == "likelihood"
        if traits.sensor_noise == "own" or not any(observation.lacks_noise(takes_likelihoods)):
            return row
        samples = self._samples(before, forecast, row)
        found = replace(observation, context=samples.context).with_mean_noise(
            samples.states, takes_likelihoods, traits.takes_exact_values
        )
        declared = observation.readings if traits.exact_log_prob else ()
        found = replace(observation, readings=found.readings, declared=declared)
        return replace(row, observation=found)

    def _update(self, forecast: Any, row: Row) -> Update[Any]:
        if not row.has_data:
            return Update(forecast, self.method.model.like.new_zeros(()))
        try:
            update = self.method.update(forecast, row, self.generator)
        except torch.linalg.LinAlgError as error:
            raise FloatingPointError(
                f"The update broke down at time {row.observation.when}: the forecast has blown up, "
                f"or its spread dwarfs the noise. {self.method.traits.advice}"
            ) from error
        if not isinstance(update, Update):
            raise _wrong_return(self.method, "update", "skda.Update(belief, log_evidence)", update)
        return update

    def _summarize(
        self, batch: tuple[int, ...], row: Row, forecast: Any, update: Update[Any], belief: Any
    ) -> tuple[Estimate, list[Alarm]]:
        """A step's estimate and alarms as arrays, read from a GPU in one transfer."""
        method, model = self.method, self.method.model
        alarms, idle = list(method.alarms(forecast, update, row)), idle_diagnostics(method)
        mean, std = method.moments(belief)
        parameters = method.parameter_moments(belief) if model.unknowns.size else (model.like,) * 2
        _require_shapes(method, batch, (mean, std), parameters, update.log_evidence)
        warn_of_undeclared_angles(model, row.observation, mean, std)
        state = model.domain.confine(mean)
        diagnostics = {"n_observed": row.count, "n_outliers": 0}
        diagnostics |= {name: update.diagnostics.get(name, value) for name, value in idle.items()}
        moments, sample, turns, diagnostics, flags = on_host(
            (
                (state, std, *parameters),
                method.quantile_sample(belief) if self.keeps_quantiles else None,
                None if model.domain.period is None else state - mean,
                diagnostics | {"log_likelihood": update.log_evidence},
                tuple((alarm.raised, alarm.value) for alarm in alarms),
            )
        )
        diagnostics = _plain(diagnostics, idle)
        is_finite = all(np.isfinite(array).all() for array in moments if array.size)
        if not is_finite or np.isnan(diagnostics["log_likelihood"]).any():
            raise FloatingPointError(
                f"The estimate became non-finite at time {describe(row.label)}. Check the scale "
                "of the noise levels and the functions' derivatives, or use dtype='float64'."
            )
        if any((spread < 0).any() for spread in moments[1::2]):
            raise _wrong_return(method, "moments", "no negative standard deviation", moments[1])
        quantiles = None if sample is None else sample.quantiles()
        if quantiles is not None and turns is not None:  # whole turns, which the mean has lost
            quantiles[..., : turns.shape[-1]] += turns[..., None, :]
        estimate = Estimate._make([row.label, *moments, diagnostics, (), quantiles])
        pairs = zip(alarms, flags, strict=True)
        return estimate, [alarm._replace(raised=own[0], value=own[1]) for alarm, own in pairs]


def idle_diagnostics(method: Method[Any]) -> dict[str, float]:
    """The diagnostics of a row with no data."""
    return {"log_likelihood": 0.0, "innovation": np.nan, **method.idle_diagnostics}


def _require_shapes(
    method: Method[Any], batch: tuple[int, ...], moments: Any, parameters: Any, evidence: Any
) -> None:
    """Name the function of a method that has returned the wrong thing."""
    model = method.model
    for name, pair, size in (
        ("moments", moments, model.grid.size),
        ("parameter_moments", parameters, model.unknowns.size),
    ):
        for own in pair if size else ():
            if not isinstance(own, Tensor) or own.shape != (*batch, size):
                raise _wrong_return(method, name, f"two tensors of shape {(*batch, size)}", own)
    if evidence is None or np.shape(evidence) not in ((), batch):
        raise _wrong_return(method, "update", "one log_evidence for each series", evidence)


def _wrong_return(method: Method[Any], function: str, wanted: str, found: Any) -> TypeError:
    shape = f" of shape {tuple(found.shape)}" if hasattr(found, "shape") else ""
    return TypeError(
        f"{type(method).__name__}.{function} must return {wanted}, but gave a "
        f"{type(found).__name__}{shape}."
    )


def _plain(diagnostics: dict[str, Any], idle: dict[str, float]) -> dict[str, Any]:
    """Numbers for one series. In a batch, the series with no data take the ``idle`` values."""
    diagnostics = {
        name: value.item() if type(value) is np.ndarray and not value.ndim else value
        for name, value in diagnostics.items()
    }
    if isinstance(diagnostics["n_observed"], np.ndarray):
        count = diagnostics["n_observed"] = diagnostics["n_observed"].astype(int)
        diagnostics |= {name: np.where(count, diagnostics[name], v) for name, v in idle.items()}
    return diagnostics


def in_parts(series: np.ndarray, n_parts: int, gap: Gap) -> list[Part]:
    """Split some series into parts of nearly equal sizes."""
    pieces = np.array_split(series, n_parts) if n_parts else []
    return [Part(piece if len(piece) > 1 else int(piece[0]), gap) for piece in pieces]


@torch.no_grad()
def find_outliers(
    observation: Observation, states: Tensor, threshold: float, series: np.ndarray
) -> list[Outlier]:
    """The gross-error check: find the Gaussian values whose departure exceeds ``threshold``."""
    outliers = []
    observation = observation.with_mean_noise(states, allows_exact=True)
    for reading in (reading for reading in observation.readings if reading.is_gaussian):
        departure = departure_of(reading, states, observation.context).view(-1, reading.size)
        rows, columns = (departure.abs() > threshold).nonzero().T
        found = zip(
            reading.positions()[columns].tolist(),
            reading.values.view(-1, reading.size)[rows, columns].tolist(),
            departure[rows, columns].tolist(),
            series[rows.cpu().numpy()].tolist(),
            strict=True,
        )
        outliers += [Outlier(reading.sensor.name, *parts) for parts in found]
    return outliers


def departure_of(reading: Reading, states: Tensor, context: Context) -> Tensor:
    """The ``departures`` of one sensor's values, each taken by itself."""
    residuals = replace(reading, decorrelation=None).ensemble_residuals(states, context)
    return departures(residuals, residuals.isfinite().all(-1))


def departures(residuals: Tensor, kept: Tensor) -> Tensor:
    """The innovations in predicted standard deviations, mean(r) / sqrt(1 + var(r)).

    The whitened residuals r are ``(..., members, observed)``, and only the ``kept`` members count.
    """
    innovation, anomalies = centre_kept(residuals, kept)
    predicted = anomalies.square().sum(-2) / (kept.sum(-1, keepdim=True) - 1)
    return innovation.squeeze(-2) / (1 + predicted).sqrt()


def _outliers_of(outliers: list[Outlier], part: Part, batch: tuple[int, ...]) -> tuple[Any, Any]:
    """How many each series has, and the departure of its first."""
    series = np.array([outlier.series for outlier in outliers])
    counts, first = np.bincount(series, minlength=math.prod(batch)), np.zeros(math.prod(batch))
    first[series[::-1]] = [outlier.departure for outlier in reversed(outliers)]
    return counts.reshape(batch)[part.index][()], first.reshape(batch)[part.index]
