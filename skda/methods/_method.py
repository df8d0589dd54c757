"""What the time loop asks of a filter."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, cast

import torch
from torch import Tensor

from skda.core._batch import map_tensors, take
from skda.core._beliefs import B, Normal, Update
from skda.core._quantiles import Sample
from skda.methods.smoothing._link import Link, Passage
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.sensing._glimpse import Glimpse
from skda.model.sensing._outlook import Cloud

N_FORESEEN = 512
# Series are stepped in groups whose work arrays hold about this many numbers.
ENTRIES_PER_STEP = 4_000_000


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
    """A filter with its settings, for one model. It keeps no state of its own.

    In a step, the series of a batch all cross the same gap. Those with no data step apart.
    """

    model: BoundModel
    # Only a smoother needs to know how each step came about.
    retraces: bool = field(default=False, kw_only=True)
    # In a search over parameters, data that cannot be explained is an answer and no error.
    is_searching: bool = field(default=False, kw_only=True)
    # In place of the priors, for a method that replays.
    first_latent: Normal | None = field(default=None, kw_only=True)

    advice: ClassVar[str] = "Check the model and its noise levels."
    # Whether, on a row with data, its forecast looks at that data or is left to the update.
    forecast_needs_data: ClassVar[bool] = False
    # Whether it has members that can each take a scenario of the inputs.
    takes_scenarios: ClassVar[bool] = True
    takes_exact_values: ClassVar[bool] = False
    # What it does with an unknown that sets a noise and nothing else: "learn", "warn" or "refuse".
    on_noise_level: ClassVar[str] = "learn"

    @abstractmethod
    def start(self, generator: torch.Generator) -> B: ...

    @abstractmethod
    def forecast(self, belief: B, row: Row, generator: torch.Generator) -> B: ...

    @abstractmethod
    def update(self, belief: B, row: Row, generator: torch.Generator) -> Update[B]: ...

    @abstractmethod
    def settled(self, belief: B) -> B:
        """As it is kept: within the model's domain, and without what served one step alone."""

    @abstractmethod
    def moments(self, belief: B) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the state."""

    @abstractmethod
    def draw(self, belief: B, n: int, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def cloud(
        self, belief: B, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """States, their parameters and their weights, with the moments of a forecast."""

    @abstractmethod
    def link(self, passage: Passage, generator: torch.Generator) -> Link[Any]:
        """What a smoother needs of a step, if the method ``retraces``."""

    def with_model(self, model: BoundModel) -> "Method[B]":
        """For drawing first states, in any method that it is made of too."""
        parts = {n: v.with_model(model) for n, v in vars(self).items() if isinstance(v, Method)}
        return replace(self, model=model, **cast(Any, parts))

    @property
    def compares_runs(self) -> bool:
        """Whether it compares runs of the dynamics, which draws of their own would spoil."""
        return False

    @property
    def takes_likelihoods(self) -> bool:
        """Whether it uses all of a sensor's distribution, or only the mean and the variance."""
        return False

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        """What it reports beside the evidence, with the values for a time with no data."""
        return {}

    @property
    def is_differentiable(self) -> bool:
        return False

    @property
    def masks_idle_series(self) -> bool:
        """Whether its update leaves a series with no data as it is, so that such may come along."""
        return False

    @property
    def leaps(self) -> bool:
        """Whether it is the plain Kalman filter, which takes a linear model's rows all at once."""
        return False

    def batch_size(self, n_values: int) -> int:
        """How many series it takes at once. One comes with no axis over series."""
        return 1

    def parameter_moments(self, belief: B) -> tuple[Tensor, Tensor]:
        return self.model.like, self.model.like

    def draw_parameters(self, belief: B, n: int, generator: torch.Generator) -> Tensor:
        return self.model.like

    def draw_jointly(self, belief: B, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """States, each with its own parameters."""
        states = self.draw(belief, n, generator)
        return states, states[..., :0]

    def sample(self, belief: B) -> Sample | None:
        """For quantiles of the state and the parameters, where it knows more than their moments."""
        return None

    def ahead(self, before: B, forecast: B, row: Row, generator: torch.Generator) -> Cloud:
        """The forecast as it stood before the row's data was seen."""
        if self.forecast_needs_data and row.observation.size:
            forecast = self.forecast(before, row.blind(), generator)
        states, values, weights = self.cloud(forecast, row.has_data, generator)
        return Cloud(states, weights, row.context.with_members(self.model.unknowns.named(values)))

    def with_noise(self, row: Row, ahead: Callable[[], Cloud]) -> Row:
        """With a Gaussian noise for each sensor whose own this method cannot use."""
        observation = row.observation
        if not any(observation.lacks_noise(self.takes_likelihoods)):
            return row
        cloud = ahead()
        found = replace(observation, context=cloud.context).with_mean_noise(
            cloud.states, self.takes_likelihoods, self.takes_exact_values
        )
        return replace(row, observation=replace(observation, readings=found.readings))

    def resized(self, belief: B, generator: torch.Generator) -> B:
        """One series' belief with as many members as the settings now ask for; or itself."""
        return belief

    def foresee(
        self, before: B, forecast: B, row: Row, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Draws of the state and the parameters ahead of the data, for the gross-error check."""
        if self.forecast_needs_data:
            forecast = self.forecast(before, row.blind(), generator)
        values = self.draw_parameters(forecast, N_FORESEEN, generator)
        return self.draw(forecast, N_FORESEEN, generator), values

    @property
    def replays(self) -> bool:
        """Whether it can start again from ``first_latent``, and gains by that."""
        return False

    def latent(self, belief: B) -> Tensor:
        """Equally likely parameters in latent coordinates, if it ``replays``."""
        raise NotImplementedError

    def with_latent(self, belief: B, latent: Tensor) -> B:
        """With those moved, and the state along with them."""
        raise NotImplementedError

    def glimpse(self, forecast: B, row: Row) -> Glimpse:
        """What a row's sensors see of the members, for a later analysis."""
        raise NotImplementedError

    def alarms(self, forecast: B, update: Update[B], row: Row) -> Iterable[Alarm]:
        """After each step. With no data, ``update`` holds the forecast and no diagnostics."""
        return ()


def evenly_weighted(states: Tensor, values: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """As ``cloud`` gives them."""
    values = states[..., :0] if values is None else values
    return states, values, torch.full_like(states[..., 0], 1 / states.shape[-2])


def resized(method: Method[B], belief: B, generator: torch.Generator) -> B:
    """With as many members as the settings now ask for, in every series."""
    if not method.model.batch:
        return method.resized(belief, generator)
    first, series = take(belief, 0), range(*method.model.batch)
    if (changed := method.resized(first, generator)) is first:
        return belief
    parts = [changed, *(method.resized(take(belief, k), generator) for k in series[1:])]
    return map_tensors(lambda *tensors: torch.stack(tensors), *parts)


@torch.no_grad()
def check_dynamics(method: Method[B], belief: B, row: Row, name: str) -> None:
    """Warn of a step that is too long, or of draws that the method cannot allow for."""
    model = method.model
    if model.dynamics.scheme == "map" and not method.compares_runs:
        return
    (mean, std), values = method.moments(belief), method.parameter_moments(belief)[0]
    context = row.context.with_values(model.unknowns.named(values))
    model.step_check.look(mean, std, context, row.gap, row.observation.when)
    names_rng = model.dynamics.function.draws  # a filter that cannot use it has refused it
    if method.compares_runs and not names_rng and model.dynamics.is_random(mean, context, row.gap):
        model.warn_once(
            "random",
            f"The dynamics draw random numbers of their own, which {name} cannot allow for, "
            "so its estimates are wrong. Declare the noise by noise_std, or use an ensemble "
            "Kalman or score filter with no reruns, or a bootstrap particle filter.",
        )
