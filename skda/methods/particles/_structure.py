"""Which parameter enters which equation, and how, found by probing the model."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from skda._random import make_generator, normal
from skda.labels.time._clock import Gap
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel
from skda.model.bound._noise import Noise
from skda.model.calling._context import Context
from skda.model.sensing._observation import Observation

_N_PROBES = 64
_INSTEAD = "Or use UnitedFilter, RegularizedParticleFilter or NestedParticleFilter."


@dataclass(frozen=True)
class Structure:
    """``enters`` is ``(parameters, equations)``; ``on_grid`` marks those that are not affine."""

    enters: Tensor
    on_grid: Tensor

    def groups(self, on_grid: bool) -> list[list[int]]:
        """Parameters that are linked through shared equations."""
        linked = self.enters.cpu().numpy().astype(float)
        n_groups, group_of = connected_components(linked @ linked.T)
        groups = [np.flatnonzero(group_of == g).tolist() for g in range(n_groups)]
        return [group for group in groups if bool(self.on_grid[group].any()) == on_grid]


def refusal(reason: str) -> ValueError:
    return ValueError(f"RaoBlackwellizedParticleFilter cannot take this model: {reason} {_INSTEAD}")


def require_path_likelihood(model: BoundModel) -> None:
    dynamics = model.dynamics
    if names := model.unknowns.discrete_names:
        raise refusal(f"{names} have discrete priors. Give them continuous ones.")
    if model.unknowns.drifts:
        raise refusal("a parameter drifts. Make it constant.")
    if model.domain.period is not None and dynamics.scheme == "map":
        raise refusal("a Map may turn an angle by any number of whole turns. Use scheme='euler'.")
    if model.domain.bounds is not None:
        raise refusal("clipping to bounds changes the likelihood of a path. Leave the bounds out.")
    if dynamics.scheme not in ("map", "euler"):
        raise refusal(
            "a path has a known likelihood only under scheme='euler'. Use that, with a small dt."
        )
    if not dynamics.is_noisy:
        raise refusal(
            "without model noise a path has no likelihood. Give the dynamics a noise_std."
        )
    if not dynamics.noise.is_independent and _may_correlate(dynamics.noise.constant):
        raise refusal("its model noise is correlated. Give the dynamics a noise_std.")


def _may_correlate(noise: Noise | None) -> bool:
    if noise is None:  # a function gives the covariance
        return True
    root = noise.colour(torch.ones_like(noise.std).diag())
    return bool(((root.T @ root).triu(1).abs() > 1e-6 * noise.std.outer(noise.std)).any())


def require_blind_start(model: BoundModel) -> None:
    if not model.starts_from_unknowns:
        return
    like = model.like.new_zeros(_N_PROBES, 0)
    first, second = (
        model.first_states_given(like, values, make_generator(0, "probe", like.device))
        for values in _draws(model, like)
    )
    if _differ(first, second).any():
        raise refusal("its initial depends on an unknown parameter. Fix its value.")


def require_blind_sensors(model: BoundModel, observation: Observation, states: Tensor) -> None:
    states = states[:_N_PROBES]
    first, second = (
        observation.with_members(model.unknowns.named(v)) for v in _draws(model, states)
    )
    for reading in observation.readings:
        if _differ(
            reading.log_prob(states, first.context), reading.log_prob(states, second.context)
        ).any():
            raise refusal(
                f"sensor {reading.sensor.name!r} depends on an unknown parameter. Fix its value."
            )


def find_structure(model: BoundModel, context: Context, states: Tensor) -> Structure:
    """Probe around ``states``, with inputs and times shaken so that no chance zero hides a term."""
    unknowns, dynamics = model.unknowns, model.dynamics
    generator = make_generator(0, "probe", states.device)
    states = states[torch.arange(_N_PROBES, device=states.device) % len(states)]
    scale = (states.std(0) + states.abs().mean(0) / 10).nan_to_num(0)
    shaken = states + 3 * scale.where(scale > 0, 1.0) * normal(states.shape, states, generator)
    states = torch.cat([states[: _N_PROBES // 4], shaken[_N_PROBES // 4 :]])
    context = context.with_covariates()
    forcing = {name: v + 0.618 for name, v in context.shared.items() if name not in model.known}
    contexts = [context, context.with_values(forcing).at(1.618 * context.time + 0.618)]

    def f(values: Tensor) -> Tensor:
        named = unknowns.named(values)
        return torch.cat(
            [dynamics.function.on_state(states, c.with_members(named)) for c in contexts]
        )

    first, second = _draws(model, states)
    noise = [
        dynamics.gap_std(states, context.with_members(unknowns.named(v)), Gap(0, 1, 1, n_steps=1))
        for v in (first, second)
    ]
    if _differ(*noise).any():
        raise refusal("its model noise depends on an unknown parameter. Fix its value.")
    base, labels = f(first), parameter_labels(unknowns.shapes)
    swaps = torch.eye(unknowns.size, dtype=torch.bool, device=states.device)
    enters = torch.stack([_differ(base, f(second.where(one, first))).any(0) for one in swaps])
    for label, equations in zip(labels, enters, strict=True):
        if not equations.any():
            raise refusal(f"{label!r} enters no equation of the dynamics. Fix its value.")
        if not (noise[0] > 0).any(0)[equations].all():
            raise refusal(f"{label!r} enters an equation that has no noise. Give it some.")
    ends, middle = f(second), f(first.lerp(second, 0.3))
    size = torch.maximum(base.abs(), ends.abs()) + (ends - base).abs().nanmean(0)
    bent = ((base.lerp(ends, 0.3) - middle).abs() > 1e3 * torch.finfo(size.dtype).eps * size).any(0)
    return Structure(enters, (enters & bent).any(1))


def _draws(model: BoundModel, states: Tensor) -> tuple[Tensor, Tensor]:
    generator = make_generator(1, "probe", states.device)
    first, second = normal((2, len(states), model.unknowns.size), states, generator)
    return model.unknowns.values(first), model.unknowns.values(second)


def _differ(first: Tensor, second: Tensor) -> Tensor:
    return (first != second) & first.isfinite() & second.isfinite()
