"""What an ensemble filter asks of its analysis."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch

from skda.base._protocol import Alarm
from skda.ensemble._state import Ensemble
from skda.ensemble._tuning import Tuner
from skda.linalg._likelihood import Update
from skda.model.sensing._observation import Observation, ObservationEnsemble


@dataclass(frozen=True)
class Analysis(ABC):
    """How an ensemble meets the data."""

    tuner: Tuner

    # Whether it takes a batch of series, and passes gradients.
    is_pure: ClassVar[bool] = True
    takes_likelihoods: ClassVar[bool] = True

    @abstractmethod
    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]: ...

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {"localization_radius": np.nan}

    def of_observation_ensemble(
        self, belief: Ensemble, obs_ensemble: ObservationEnsemble, generator: torch.Generator
    ) -> Update[Ensemble]:
        """From data of any times, beside the members as they were then."""
        raise NotImplementedError

    def keeping_members(self) -> "Analysis":
        """Without the parts that mix the members, or add noise to them."""
        return self

    @property
    def ends_by_rotating(self) -> bool:
        return False

    def as_stage(self, tuner: Tuner, is_last: bool) -> "Analysis":
        """For a share of the data. But for the last, its transform holds all that it does."""
        return replace(self.keeping_members(), tuner=tuner)

    @property
    def keeps_modes(self) -> bool:
        return False

    def may_find_modes(self, belief: Ensemble, seen: Observation) -> bool:
        return False

    def alarms(self, update: Update[Any], observation: Observation) -> Iterable[Alarm]:
        return ()
