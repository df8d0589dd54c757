"""One step of a filter, and what it has found: first as tensors and then as an estimate."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from skda._random import resume_generator
from skda.core._beliefs import Update
from skda.core._quantiles import Sample
from skda.labels._estimates import Estimate
from skda.labels.time._times import describe
from skda.methods._method import Alarm, Method
from skda.model.bound._angle_check import warn_of_undeclared_angles
from skda.model.bound._rows import Row
from skda.model.sensing._outlook import Cloud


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

    def ahead(self, before: Any, forecast: Any, row: Row) -> Cloud:
        """The forecast as weighted samples, as it stood before the row's data was seen."""
        method, generator = self.method, self.side_stream()
        forecast = self.blind(before, forecast, row, generator)
        states, values, weights = method.forecast_samples(forecast, row.has_data, generator)
        context = row.context.with_members(method.model.unknowns.named(values))
        return Cloud(states, weights, context, method.traits.is_gaussian)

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
