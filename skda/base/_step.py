"""One step of a filter: predict, screen the data, update, and sum the belief up."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda._random import resume_generator
from skda.base._monitor import (
    Monitor,
    check_dynamics,
    check_noise_levels,
    must_check_noise,
    parameter_alarms,
    warn_of_undeclared_angles,
)
from skda.base._protocol import Alarm, DefersUpdates, Method
from skda.data._clock import Gap
from skda.data._estimates import Estimate, Outlier
from skda.data._times import describe
from skda.linalg._batch import any_series
from skda.linalg._devices import on_host
from skda.linalg._likelihood import Update
from skda.linalg._members import centre_kept
from skda.linalg._weights import Sample
from skda.model.calling._context import Context
from skda.model.records._rows import Part, Row, Rows
from skda.model.sensing._observation import Observation, ObservationEnsemble
from skda.model.sensing._prediction import WeightedSamples
from skda.model.sensing._reading import PlacesDifferError, Reading

# The gross-error check.


@torch.no_grad()
def find_outliers(
    observation: Observation, states: Tensor, threshold: float, series: np.ndarray
) -> list[Outlier]:
    """The Gaussian values that lie over ``threshold`` predicted standard deviations out."""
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
    residuals = replace(reading, decorrelation=None).ensemble_residuals(states, context)
    return departures(residuals, residuals.isfinite().all(-1))


def departures(residuals: Tensor, kept: Tensor) -> Tensor:
    """The mean residuals of the kept states, in predicted standard deviations."""
    innovation, anomalies = centre_kept(residuals, kept)
    predicted = anomalies.square().sum(-2) / (kept.sum(-1, keepdim=True) - 1)
    return innovation.squeeze(-2) / (1 + predicted).sqrt()


# One step of a filter, and what it has found: first as tensors and then as an estimate.


@dataclass(frozen=True)
class Summary:
    """In tensors or in arrays.

    ``turns`` is what has brought the mean's angles into their range. ``flags`` has whether each
    alarm is raised, and its value.
    """

    moments: tuple[Any, ...]
    sample: Sample | None
    turns: Any
    diagnostics: dict[str, Any]
    flags: tuple[tuple[Any, Any], ...]


class Findings(NamedTuple):
    """The ``row`` has the noise that the update took."""

    row: Row
    forecast: Any
    update: Update[Any]
    belief: Any
    summary: Summary
    alarms: list[Alarm]


@dataclass(frozen=True)
class FilterStep:
    method: Method[Any]
    generator: torch.Generator
    keeps_quantiles: bool

    def __call__(self, before: Any, row: Row, forecast: Any = None) -> Findings:
        """With the forecast, if that is made already."""
        method = self.method
        if forecast is None:
            forecast = method.predict(before, row, self.generator)
        row = self.with_noise(before, forecast, row)
        update = self._update(forecast, row)
        belief, alarms = method.confined(update.belief), list(method.alarms(forecast, update, row))
        return Findings(
            row, forecast, update, belief, self._summary(belief, update, row, alarms), alarms
        )

    def with_noise(self, before: Any, forecast: Any, row: Row) -> Row:
        """The row with a Gaussian noise for each sensor whose own the method cannot use."""
        observation, traits = row.observation, self.method.traits
        takes_likelihoods = traits.sensor_noise == "likelihood"
        if traits.sensor_noise == "own" or not any(observation.lacks_noise(takes_likelihoods)):
            return row
        samples = self.ahead(before, forecast, row)
        found = replace(observation, context=samples.context).with_mean_noise(
            samples.states, takes_likelihoods, traits.takes_exact_values
        )
        return replace(row, observation=replace(observation, readings=found.readings))

    def ahead(self, before: Any, forecast: Any, row: Row) -> WeightedSamples:
        """The forecast as weighted samples, as it stood before the row's data was seen."""
        method, generator = self.method, self.side_stream()
        forecast = self.blind(before, forecast, row, generator)
        states, values, weights = method.forecast_samples(forecast, row.has_data, generator)
        context = row.context.with_members(method.model.unknowns.named(values))
        return WeightedSamples(states, weights, context, method.traits.is_gaussian)

    def blind(self, before: Any, forecast: Any, row: Row, generator: torch.Generator) -> Any:
        """The forecast; made anew without the row's data, if the method has looked at that."""
        if self.method.traits.predicts_with_data and row.observation.size:
            return self.method.predict(before, row.blind(), generator)
        return forecast

    def side_stream(self) -> torch.Generator:
        """A copy, so that looking ahead leaves the run as it would have been."""
        return resume_generator(self.generator.get_state(), self.generator.device)

    def _update(self, forecast: Any, row: Row) -> Update[Any]:
        if not row.has_data:
            return Update(forecast, self.method.model.like.new_zeros(()), {})
        try:
            return self.method.update(forecast, row, self.generator)
        except torch.linalg.LinAlgError as error:
            raise FloatingPointError(
                f"The update broke down at time {row.observation.when}: the forecast has blown up, "
                f"or its spread dwarfs the noise. {self.method.traits.advice}"
            ) from error

    def _summary(self, belief: Any, update: Update[Any], row: Row, alarms: list[Alarm]) -> Summary:
        method, model = self.method, self.method.model
        mean, std = method.moments(belief)
        warn_of_undeclared_angles(model, row.observation, mean, std)
        state = model.domain.confine(mean)
        sample = method.quantile_sample(belief) if self.keeps_quantiles else None
        diagnostics = {"n_observed": row.count, "n_outliers": 0}
        diagnostics |= {
            n: update.diagnostics.get(n, v) for n, v in idle_diagnostics(method).items()
        }
        return Summary(
            (state, std, *method.parameter_moments(belief)),
            sample,
            None if model.domain.period is None else state - mean,
            diagnostics | {"log_likelihood": update.log_evidence},
            tuple((alarm.raised, alarm.value) for alarm in alarms),
        )


def idle_diagnostics(method: Method[Any]) -> dict[str, float]:
    return {"log_likelihood": 0.0, "innovation": np.nan, **method.idle_diagnostics}


def estimate_of(method: Method[Any], label: Any, found: Summary) -> Estimate:
    """Given one in arrays."""
    for array in found.moments:
        if array.size and np.count_nonzero(np.isfinite(array)) < array.size:
            raise FloatingPointError(
                f"The estimate became non-finite at time {describe(label)}. Check the scale "
                "of the noise levels and the functions' derivatives, or use dtype='float64'."
            )
    diagnostics = {
        name: value.item() if type(value) is np.ndarray and not value.ndim else value
        for name, value in found.diagnostics.items()
    }
    if isinstance(diagnostics["n_observed"], np.ndarray):
        count = diagnostics["n_observed"] = diagnostics["n_observed"].astype(int)
        idle = idle_diagnostics(method)
        diagnostics |= {name: np.where(count, diagnostics[name], v) for name, v in idle.items()}
    quantiles = None if found.sample is None else found.sample.quantiles()
    if quantiles is not None and found.turns is not None:
        quantiles[..., : found.turns.shape[-1]] += found.turns[..., None, :]
    return Estimate._make([label, *found.moments, diagnostics, (), quantiles])


def heard(alarms: list[Alarm], found: Summary) -> list[Alarm]:
    """With their flags and values from a summary in arrays."""
    pairs = zip(alarms, found.flags, strict=True)
    return [alarm._replace(raised=raised, value=value) for alarm, (raised, value) in pairs]


# Taking some series to the next row: with the checks before a step, and the counts after it.


class Outcome(NamedTuple):
    """One step of some series, to the k-th row. ``before`` is the belief at the last analysis."""

    k: int
    part: Part
    found: Findings
    estimate: Estimate
    before: Any = None


@dataclass
class Stepper:
    """``outliers`` and ``earlier`` hold what has come up since the last analysis."""

    step: FilterStep
    rows: Rows
    monitor: Monitor
    outlier_threshold: float | None
    foresee: Callable[[int, Any, WeightedSamples], None] | None
    outliers: list[Outlier] = field(default_factory=list)
    earlier: tuple[ObservationEnsemble, ...] = ()

    def __post_init__(self) -> None:
        self._method = self.step.method

    def check(self, k: int, part: Part, belief: Any) -> None:
        """Now and then, before a step."""
        method, name = self._method, self.monitor.name
        if (is_due := method.model.step_check.is_due(part.gap)) or must_check_noise(method):
            row, before = self.rows.row(k, part), part.of(belief, method.model.batch)
            if is_due:
                check_dynamics(method, before, row, name)
            check_noise_levels(method, before, row, name)

    def parts(self, k: int, series: np.ndarray, gap: Gap) -> Iterator[Part]:
        """Apart by whether they have data, and no more at once than the method takes."""
        method, observed = self._method, self.rows.observed(k)[series]
        for alike in (
            [series] if method.traits.masks_idle_series else [series[observed], series[~observed]]
        ):
            n_parts = math.ceil(len(alike) / method.batch_size(self.rows.width))
            yield from in_parts(alike, n_parts, gap)

    def take(self, k: int, part: Part, belief: Any, screens: bool = True) -> list[Outcome]:
        """Several, if the series turn out to differ in their outliers or their sensors' places."""
        try:
            return self._take(k, part, belief, screens)
        except PlacesDifferError as error:
            groups = [np.asarray(part.series)[error.groups == n] for n in np.unique(error.groups)]
        parts = [own for series in groups for own in in_parts(series, 1, part.gap)]
        return [outcome for own in parts for outcome in self.take(k, own, belief, False)]

    def _take(self, k: int, part: Part, belief: Any, screens: bool) -> list[Outcome]:
        row, before = self.rows.row(k, part), part.of(belief, self._method.model.batch)
        if not (self.outlier_threshold or self.foresee or self.earlier):
            found = self.step(before, row)
        elif (forecast := self._forecast(k, part, before, row, screens)) is not None:
            found = self.step(before, replace(row, earlier=self.earlier), forecast)
        else:
            is_batch = isinstance(part.series, np.ndarray)
            parts = self.parts(k, np.asarray(part.series), part.gap) if is_batch else [part]
            return [outcome for rest in parts for outcome in self.take(k, rest, belief, False)]
        summary = on_host(found.summary)
        found = found._replace(alarms=heard(found.alarms, summary))
        return [Outcome(k, part, found, estimate_of(self._method, row.label, summary))]

    def pass_by(self, k: int, part: Part, before: Any, screens: bool = True) -> Any:
        """Forecast to a row between two analyses, and keep what its sensors see of the members."""
        row = self.rows.row(k, part)
        if (forecast := self._forecast(k, part, before, row, screens)) is None:
            return self.pass_by(k, part, before, False)
        if row.observation.size:
            row = self.step.with_noise(before, forecast, row)
            self.earlier += (cast(DefersUpdates, self._method).observation_ensemble(forecast, row),)
        return forecast

    def _forecast(self, k: int, part: Part, before: Any, row: Row, screens: bool) -> Any:
        """None if values were set aside as outliers, so that it has to be made again."""
        generator, threshold = self.step.generator, self.outlier_threshold
        start = generator.get_state()
        forecast = self._method.predict(before, row, generator)
        if threshold and screens and row.observation.size:
            side = self.step.side_stream()
            blind = self.step.blind(before, forecast, row, side)
            states, values = self._method.screening_draws(blind, side)
            seen = row.observation.with_members(self._method.model.unknowns.named(values))
            series = np.ravel(0 if part.series is None else part.series)
            if found := find_outliers(seen, states, threshold, series):
                self.rows.set_aside(k, found)
                self.outliers += found
                generator.set_state(start)  # some filters forecast with an eye on the data
                return None
        if self.foresee:
            self.foresee(k, part.index, self.step.ahead(before, forecast, row))
        return forecast

    def counted(self, part: Part, estimate: Estimate, alarms: Iterable[Alarm]) -> Estimate:
        """Count a step that has succeeded."""
        if not self.outliers:
            return count_step(self._method, self.monitor, part, estimate, alarms)
        counts, first = _outliers_of(self.outliers, part, self._method.model.batch)
        estimate.diagnostics["n_outliers"] = counts
        estimate = estimate._replace(outliers=tuple(self.outliers))
        return count_step(self._method, self.monitor, part, estimate, alarms, first)


def count_step(
    method: Method[Any],
    monitor: Monitor,
    part: Part,
    estimate: Estimate,
    alarms: Iterable[Alarm],
    departure: Any = None,
) -> Estimate:
    """``departure`` is that of each series' first outlier."""
    diagnostics = estimate.diagnostics
    monitor.add(part, diagnostics)
    innovation, judged = diagnostics["innovation"], (has_data := diagnostics["n_observed"] > 0)
    if departure is not None:  # the check itself may have locked the data out
        locked = diagnostics["n_outliers"] > diagnostics["n_observed"]
        innovation, judged = np.where(locked, departure**2, innovation), judged | locked
    monitor.count_surprises(part, innovation, judged, estimate.label)
    for alarm in alarms:
        monitor.hear(part, alarm)
    if estimate.params.size and any_series(has_data) and not method.is_searching:
        moments = estimate.params, estimate.params_std
        has_left = monitor.count_intervals(part, *moments)
        for alarm in parameter_alarms(method.model, *moments, has_left, describe(estimate.label)):
            monitor.hear(part, alarm)
    return estimate


def in_parts(series: np.ndarray, n_parts: int, gap: Gap) -> list[Part]:
    pieces = np.array_split(series, n_parts) if n_parts else []
    return [Part(piece if len(piece) > 1 else int(piece[0]), gap) for piece in pieces]


def _outliers_of(outliers: list[Outlier], part: Part, batch: tuple[int, ...]) -> tuple[Any, Any]:
    """How many each series has, and the departure of its first."""
    series = np.array([outlier.series for outlier in outliers])
    counts, first = np.bincount(series, minlength=math.prod(batch)), np.zeros(math.prod(batch))
    first[series[::-1]] = [outlier.departure for outlier in reversed(outliers)]
    return counts.reshape(batch)[part.index][()], first.reshape(batch)[part.index]
