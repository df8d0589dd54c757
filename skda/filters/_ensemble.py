"""What the ensemble filters share: members, localization and inflation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._random import normal
from skda.core._ensemble import centre, moments, resize, variance
from skda.core._predictive import Prediction
from skda.core._tapers import Tiles
from skda.core.policies._inflation import relaxation, updated_boost
from skda.estimator._arguments import check_integer, check_positive, chosen_size
from skda.estimator._filter import BaseFilter
from skda.estimator._run import Belief, Diagnostics
from skda.filters._requirements import require_finite_forecast, require_room
from skda.model._initial import member_labels
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.sensing._observation import Observation

# An automatic radius holds at most this many independent cells for each member.
_CELLS_PER_MEMBER = 0.45
# The gain in log density for each value that it takes to halve that radius.
_HALVING_COST = 0.01
_MEMORY = 0.9


@dataclass(frozen=True)
class Forecast:
    """An inflated ensemble beside the data, ready for an update that uses its covariance."""

    members: Tensor
    anomalies: Tensor
    residuals: Tensor
    predict: Callable[[Tensor], Prediction]
    prediction: Prediction
    radius: float
    taper: Tiles | None
    learnt: Belief


class EnsembleFilter(BaseFilter):
    """The belief holds ``members``, and what automatic settings have learnt so far."""

    n_members: int
    localization_radius: Any
    inflation: Any

    _idle_diagnostics: ClassVar[Diagnostics] = {
        **BaseFilter._idle_diagnostics,
        "localization_radius": np.nan,
    }
    _divergence_advice = (
        "Check the noise levels, or try more members, more inflation or a smaller "
        "localization_radius."
    )

    @property
    def ensemble_(self) -> xr.DataArray:
        """The current members, over the dimension ``member``."""
        check_is_fitted(self)
        return self._label_members(self._run.belief["members"])

    def _label_members(self, members: Tensor) -> xr.DataArray:
        labels = member_labels(self._binding.declared.initial, len(members))
        return self._label_states(members, "member").assign_coords(labels)

    def _check_ensemble(self) -> None:
        check_integer("n_members", self.n_members, 2)
        check_positive("localization_radius", self.localization_radius, ["auto", None, math.inf])
        check_positive("inflation", self.inflation, ["auto"])

    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief:
        n = chosen_size(self.n_members, model.initial.n_members)
        require_room(model, n, "n_members")
        members = model.first_states(n, generator, centred=True)
        return {"members": members, "boost": members.new_zeros(())}

    def _resized(self, model: BoundModel, belief: Belief, generator: torch.Generator) -> Belief:
        n = chosen_size(self.n_members, len(belief["members"]))
        if n == len(belief["members"]):
            return belief
        require_room(model, n, "n_members")
        return self._confined(model, self._with_members(belief, n, generator))

    def _with_members(self, belief: Belief, n: int, generator: torch.Generator) -> Belief:
        return {**belief, "members": resize(belief["members"], n, generator)}

    def _confined(self, model: BoundModel, belief: Belief) -> Belief:
        return {**belief, "members": model.domain.gather(model.domain.clip(belief["members"]))}

    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        members = model.dynamics.advance(
            belief["members"], step.context, step.gap, generator, centred=True
        )
        require_finite_forecast(members, step)
        return {**belief, "members": members}

    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        return moments(belief["members"])

    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor:
        mean, anomalies = centre(belief["members"])
        weights = normal((n, len(anomalies)), mean, generator) / math.sqrt(len(anomalies) - 1)
        return torch.addmm(mean, weights, anomalies)

    def _foresee(
        self,
        model: BoundModel,
        before: Belief,
        forecast: Belief,
        step: Row,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        members = self._inflated(forecast["members"])
        return members, model.unknowns.values(forecast.get("latent", members[:, :0]))

    @property
    def _fixed_inflation(self) -> float:
        return 1.0 if self.inflation == "auto" else float(self.inflation)

    def _inflated(self, members: Tensor) -> Tensor:
        if self._fixed_inflation == 1:
            return members
        return members.mean(0).lerp(members, self._fixed_inflation)

    def _prepare(self, model: BoundModel, belief: Belief, observation: Observation) -> Forecast:
        members, localizer = self._inflated(belief["members"]), model.localizer
        anomalies, residuals = centre(members)[1], observation.residuals(members)
        learnt = {}
        if "auto" in (self.localization_radius, self.inflation):
            learnt["areas"] = _smoothed(localizer.correlation_areas(anomalies), belief.get("areas"))
        if self.localization_radius == "auto":
            radii = localizer.candidates(learnt["areas"], _CELLS_PER_MEMBER * len(members))
        else:
            radii = [float(self.localization_radius or math.inf)]
        predictors = [localizer.predictor(radius, observation.cells) for radius in radii]
        predictions = [predict(residuals) for predict in predictors]
        best = 0
        if len(radii) > 1:
            # Where the data prefers a tighter taper, the ensemble has too few directions for it.
            scores = members.new_tensor([p.robust_log_density for p in predictions])
            learnt["evidence"] = _smoothed(scores - scores[0], belief.get("evidence"))
            penalty = _HALVING_COST * torch.arange(len(radii), device=members.device)
            best = int((learnt["evidence"] - penalty).argmax())
        radius = radii[best]
        taper = localizer.tiles(radius)
        return Forecast(
            members,
            anomalies,
            residuals,
            predictors[best],
            predictions[best],
            radius,
            taper,
            learnt,
        )

    def _conclude(
        self, model: BoundModel, belief: Belief, forecast: Forecast, members: Tensor
    ) -> Belief:
        """The belief that holds the updated members, after automatic inflation."""
        belief = {**belief, **forecast.learnt, "members": members}
        if self.inflation != "auto":
            return belief
        innovation, predicted = centre(forecast.residuals)
        boost = self._learn_boost(belief, innovation, variance(predicted))
        freedom = model.localizer.freedom(forecast.learnt["areas"], forecast.radius)
        mean, anomalies = centre(members)
        shrinkage = (variance(anomalies) / variance(forecast.anomalies)).sqrt()
        factor = relaxation(shrinkage, freedom / len(members), float(boost))
        return {**belief, "members": mean.addcmul(anomalies, factor), "boost": boost}

    def _learn_boost(self, belief: Belief, innovation: Tensor, predicted: Tensor) -> Tensor:
        squares = innovation.square() / (1 + predicted)
        return innovation.new_tensor(updated_boost(float(belief["boost"]), squares, predicted))


def _smoothed(latest: Tensor, earlier: Tensor | None) -> Tensor:
    if earlier is None or earlier.shape != latest.shape:
        return latest
    return latest.lerp(earlier, _MEMORY)


def report(prediction: Prediction, observation: Observation, radius: float) -> Diagnostics:
    return {
        "log_likelihood": prediction.log_density - observation.log_norm,
        "innovation": float(prediction.squares.mean()),
        "localization_radius": radius,
    }
