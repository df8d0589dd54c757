"""What a smoother keeps of each step of a filter."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from skda.core._beliefs import Update
from skda.core._quantiles import Sample
from skda.model.bound._rows import Row

S = TypeVar("S")


class Passage(NamedTuple):
    """One step of some series: their beliefs ``before`` and ``after`` it, and how it went."""

    row: Row
    before: Any
    forecast: Any
    update: Update[Any]
    after: Any
    # With an analysis_interval, rows may have passed since the belief before.
    is_one_gap: bool


class Link(ABC, Generic[S]):
    """It joins a time to the one before. S is a belief that has seen later data too."""

    @abstractmethod
    def filtered(self) -> S:
        """At this time, with no later data."""

    @abstractmethod
    def back(self, smoothed: S) -> S:
        """From this time to the one before."""

    @abstractmethod
    def moments(self, smoothed: S) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation at this time, of the state and then the parameters."""

    def sample(self, smoothed: S) -> Sample | None:
        return None
