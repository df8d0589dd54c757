"""What the time loop asks of a filter: five methods, and some optional protocols.

In shapes, ``...`` is an axis over independent series. Only a method that defines ``batch_size``
ever meets it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import torch
from torch import Tensor

from skda.base._series_status import SeriesStatus
from skda.data._estimates import EstimateBlock
from skda.linalg._gaussian import Normal
from skda.linalg._likelihood import B, Update
from skda.linalg._weights import Sample
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row, Rows
from skda.model.sensing._observation_ensemble import ObservationEnsemble

S = TypeVar("S")
# How many draws stand for a forecast, where the method has no members of its own.
N_DRAWS = 512
# Series are stepped in groups whose work arrays hold about this many numbers.
ENTRIES_PER_STEP = 4_000_000


@dataclass(frozen=True)
class Traits:
    """What a method can take, and how it must be called.

    Attributes
    ----------
    advice
        What a user can try when the filter diverges.
    predicts_with_data
        On a row with data, ``predict`` looks at that data, or leaves the forecast to ``update``.
    compares_runs
        It compares runs of the dynamics, which random draws of their own would spoil.
    is_gaussian
        Its forecast is Gaussian, whatever the weights of its ``forecast_samples``.
    is_differentiable
        The gradient of its log-likelihood is right.
    masks_idle_series
        Its update leaves a series with no data as it is, so such series may stay in the batch.
    sensor_noise
        How much of a sensor's distribution it uses. With ``"moments"`` it gets a Gaussian of the
        same mean and variance, and with ``"likelihood"`` any density. For both, a Gaussian noise
        that depends on the state is averaged over the forecast; with ``"own"`` it is not.
    exact_log_prob
        ``log_prob`` is the sensors' own density, even where the residuals have such a Gaussian.
    takes_scenarios
        Its members can each take a scenario of the inputs.
    takes_exact_values
        It takes values that have no noise.
    sees_means_only
        Its update moves an unknown by its covariance with the expected readings. So a model is
        refused if one changes only their spread.
    """

    advice: str = "Check the model and its noise levels."
    predicts_with_data: bool = False
    compares_runs: bool = False
    is_gaussian: bool = False
    is_differentiable: bool = False
    masks_idle_series: bool = False
    sensor_noise: str = "moments"
    exact_log_prob: bool = True
    takes_scenarios: bool = False
    takes_exact_values: bool = False
    sees_means_only: bool = False


class Alarm(NamedTuple):
    """A reason to warn, for each series. ``message`` gets the ``value`` of one that is ``raised``.

    It is said once in a run or, if it ``returns``, again after each time that it has cleared.
    """

    topic: str
    raised: Any
    message: Callable[[Any], str]
    value: Any = None
    returns: bool = False


@dataclass(frozen=True)
class Method(ABC, Generic[B]):
    """A filter's equations for one model: start, predict, update, moments and draw.

    A method keeps no state. What the filter knows is its belief, a dict of tensors, and each
    step returns a new one without writing into the old. All random numbers come
    from ``generator``. The other methods have defaults.
    """

    model: BoundModel
    # A smoother needs to know how each step came about.
    is_smoothing: bool = field(default=False, kw_only=True)
    # In a search over parameters, data that cannot be explained is an answer and no error.
    is_searching: bool = field(default=False, kw_only=True)

    @abstractmethod
    def start(self, generator: torch.Generator) -> B:
        """The belief that stands for the model's ``initial``, p(x_0)."""

    @abstractmethod
    def predict(self, belief: B, row: Row, generator: torch.Generator) -> B:
        """The forecast across the row's gap, p(x_k | y_1, ..., y_k-1). A gap may have no steps."""

    @abstractmethod
    def update(self, belief: B, row: Row, generator: torch.Generator) -> Update[B]:
        """The analysis, p(x_k | y_1, ..., y_k), with log p(y_k | y_1, ..., y_k-1).

        It is called only for a row that has data.
        """

    @abstractmethod
    def moments(self, belief: B) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the state, each ``(..., size)``."""

    @abstractmethod
    def draw(self, belief: B, n: int, generator: torch.Generator) -> Tensor:
        """Draw n states, ``(..., n, size)``."""

    # For a method that estimates parameters.

    def parameter_moments(self, belief: B) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the unknowns, ``(..., unknowns)``, in their units."""
        return self.model.like, self.model.like

    def draw_jointly(self, belief: B, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw n states, and each one's parameters in their own units, ``(..., n, unknowns)``."""
        states = self.draw(belief, n, generator)
        return states, states[..., :0]

    def draw_parameters(self, belief: B, n: int, generator: torch.Generator) -> Tensor:
        """Draw the parameters alone."""
        return self.draw_jointly(belief, n, generator)[1]

    # For a method that knows better than its moments and draws.

    def forecast_samples(
        self, forecast: B, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """States, parameters and weights that stand for a forecast, as the update will take it."""
        return evenly_weighted(*self.draw_jointly(forecast, N_DRAWS, generator))

    def screening_draws(self, forecast: B, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Equally likely states and parameters of a forecast, for the gross-error check."""
        return self.draw_jointly(forecast, N_DRAWS, generator)

    def quantile_sample(self, belief: B) -> Sample | None:
        """What gives the quantiles of the state and the parameters; None for Gaussian ones."""
        return None

    # For the loop.

    @property
    def traits(self) -> Traits:
        """What it can take, and how it must be called."""
        return Traits()

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        """The diagnostics that its updates report, with their values for a row with no data."""
        return {}

    def alarms(self, forecast: B, update: Update[B], row: Row) -> Iterable[Alarm]:
        """Reasons to warn after a step. With no data, ``update`` holds the forecast."""
        return ()

    def batch_size(self, n_values: int) -> int:
        """How many series it steps at once, if each has so many observed values.

        A method that defines this also starts and draws for all series at once.
        """
        return 1

    def confined(self, belief: B) -> B:
        """The belief as it is kept: within the model's bounds, without what served one step."""
        return belief

    def resized(self, belief: B, generator: torch.Generator) -> B:
        """One series' belief with as many members as the settings now ask for; or itself."""
        return belief

    def sized_like(self, belief: B) -> Self:
        """A method that starts with as many members as a running belief has, for new series."""
        return self


class FilterStepRecord(NamedTuple):
    """One step of some series: their beliefs ``before`` and ``after`` it, and how it went."""

    row: Row
    before: Any
    forecast: Any
    update: Update[Any]
    after: Any
    # With an analysis_interval, rows may have passed since the belief before.
    is_one_gap: bool


class BackwardKernel(ABC, Generic[S]):
    """Takes a smoothed belief, of type S, from one time to the one before."""

    @abstractmethod
    def filtered(self) -> S:
        """The belief at this time with no later data, from which a backward pass starts."""

    @abstractmethod
    def back(self, smoothed: S) -> S:
        """p(x_k-1 | y_1, ..., y_n), from p(x_k | y_1, ..., y_n)."""

    @abstractmethod
    def moments(self, smoothed: S) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation at this time, of the state and then the parameters."""

    def quantile_sample(self, smoothed: S) -> Sample | None:
        """What gives the smoothed quantiles; None for Gaussian ones."""
        return None


@runtime_checkable
class Smooths(Protocol):
    """A method that offers ``smooth``."""

    def backward_kernel(
        self, passage: FilterStepRecord, generator: torch.Generator
    ) -> BackwardKernel[Any]:
        """What a backward pass needs of one step."""


class Scan(Protocol):
    """Filters many rows at once, where it can. The loop steps through the others."""

    def filtered(
        self, k: int, belief: Any, status: SeriesStatus | None
    ) -> tuple[Any, EstimateBlock] | None:
        """The belief after some rows from the k-th on, and their estimates; or None."""

    def smoothed(self, belief: Any, status: SeriesStatus | None) -> list[EstimateBlock] | None:
        """The smoothed estimates of all the rows; or None."""


@runtime_checkable
class Scans(Protocol):
    """A method that has a quicker way through rows than its own step, with the same results."""

    def scan(self, rows: Rows) -> Scan | None:
        """None if that would not pay for these rows."""


@runtime_checkable
class Restarts(Protocol):
    """A method that offers ``replay_rows``: it can start again from other priors."""

    def starting_from(self, latent: Normal) -> Self:
        """A copy that starts the parameters' latent coordinates from this, not the priors."""

    def latent(self, belief: Any) -> Tensor:
        """Equally likely parameters in latent coordinates, ``(..., n, unknowns)``."""

    def with_latent(self, belief: Any, latent: Tensor) -> Any:
        """The belief with those moved, and the state along with them."""


class DefersUpdates(Protocol):
    """A method that offers ``analysis_interval``: its update takes ``Row.earlier`` too."""

    def observation_ensemble(self, forecast: Any, row: Row) -> ObservationEnsemble:
        """What a row's sensors see of the members, for a later analysis."""


def evenly_weighted(states: Tensor, values: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """States, their parameters and equal weights, as ``Method.forecast_samples`` gives them."""
    values = states[..., :0] if values is None else values
    return states, values, torch.full_like(states[..., 0], 1 / states.shape[-2])
