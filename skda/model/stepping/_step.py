"""One step of the dynamics, as the filters take it."""

from dataclasses import dataclass

from torch import Tensor

from skda.model.bound._covariates import PlacedCovariates
from skda.model.calling._context import Context


@dataclass(frozen=True)
class Step:
    """Move from ``time`` for ``duration``, then add noise with ``noise_weight`` of its variance.

    Attributes
    ----------
    held_at
        The time at which held covariates are read, if it is one for the whole step.
    series
        Those of a batch that take the step, unless all do.
    kept
        A factor on the state before the step, which is zero for the accumulators that restart.
    """

    time: float
    duration: float
    noise_weight: float = 0.0
    held_at: float | None = None
    series: Tensor | None = None
    kept: Tensor | None = None

    def timed(self, context: Context) -> Context:
        """What the functions see during the step."""
        context = context.at(self.time, self.duration or None)
        if self.held_at is None or not isinstance(context.covariates, PlacedCovariates):
            return context
        return context._replace(covariates=context.covariates.holding(self.held_at))

    def restarted(self, x: Tensor) -> Tensor:
        return x if self.kept is None else x * self.kept

    def of(self, values: Tensor) -> Tensor:
        """The part of a batch that takes the step."""
        return values if self.series is None else values[self.series]

    def context_of(self, context: Context) -> Context:
        return context if self.series is None else context.of_series(self.series)

    def into(self, values: Tensor, part: Tensor) -> Tensor:
        """The batch, with a new value for that part."""
        return part if self.series is None else values.index_copy(0, self.series, part)
