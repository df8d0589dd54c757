"""An update in stages, for one whose weights would collapse (Del Moral, Doucet and Jasra 2006).

A particle is a function of standard normals v: those that place its start within the mixture of
the earlier particles, and those behind the model noise of the gap. The stages sample::

    N(v; 0, I) p(y | x(v))^power

as the power rises to one. Each rise keeps half of the particles, which are then resampled and
take Metropolis steps in v. Those need runs of the dynamics, but no density of theirs. What else a
run draws, as from ``rng``, is drawn anew with each proposal, which leaves the steps valid.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from skda._random import normal, uniform
from skda.linalg._batch import choose, map_tensors, pick_rows
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import triangle
from skda.linalg._weights import FEW, are_few, effective_size, independent_draws, resample
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.particle._mixture import Mixture, count_families
from skda.particle._renewal import fit_mixture, placed
from skda.particle._state import Particles

# A stage shifts the particles by about one deviation, and values beyond 100 are refused.
_MAX_STAGES, _MAX_MOVES = 200, 12
# For each coordinate of a fitted Gaussian.
_PARTICLES_PER_DIMENSION = 20
# Of the noise that is kept for a series. Any later steps of the gap draw theirs anew.
_MAX_ENTRIES = 10_000_000


@dataclass(frozen=True)
class Tempered:
    """Equally weighted draws, each from its start at ``index`` through its ``noise`` to its state.

    For each series: the ``power`` that was reached, and how many independent draws they ``count``
    as. The log evidence includes the power that is left. Unless they ``reran`` the gap, the starts
    lie at its end.
    """

    index: Tensor
    starts: Tensor
    values: Tensor
    noise: Tensor
    states: Tensor
    log_likelihood: Tensor
    log_evidence: Tensor
    power: Tensor
    count: Tensor
    reran: bool

    @property
    def is_lost(self) -> Tensor:
        return (self.power < 1) | are_few(self.count, self.index.shape[-1])


@dataclass(frozen=True)
class _Runs:
    """For each particle, ``(..., n, *)``: what it is made from, and what came of it.

    ``white`` places the start, and then gives the sums of the noise over some blocks of steps.
    ``detail``, ``(..., n, steps, size)``, gives the noise within the blocks.
    """

    index: Tensor
    white: Tensor
    detail: Tensor
    starts: Tensor
    values: Tensor
    states: Tensor
    log_likelihood: Tensor


def tempered(
    model: BoundModel, earlier: Particles, row: Row, generator: torch.Generator, reruns: bool
) -> Tempered:
    """The posterior of the ``earlier`` particles, which cross the row's gap if it ``reruns``."""
    mixture = fit_mixture(model, earlier, generator)
    sampler = _Sampler(model, earlier, mixture, row, generator, reruns)
    runs, (*batch, n) = sampler.first_runs(), earlier.weights.shape
    own = torch.arange(n, device=runs.index.device).expand_as(runs.index)
    # Copies are of one family, until they have moved far enough to have forgotten each other.
    family, count = own, earlier.weights.new_full(batch, n)
    least = min(2 * max(FEW, mixture.points.shape[-1]), n / 4)
    power, log_evidence, step = count * 0, -sampler.valid_share.log(), count * 0 + 1
    # Held columns take only the values that the earlier particles had.
    holds = (~mixture.is_free & (mixture.points != mixture.points[..., :1, :])).flatten(-2).any(-1)
    is_going = runs.log_likelihood.isfinite().any(-1)
    for _ in range(_MAX_STAGES):
        if not is_going.any():
            break
        log_likelihood = runs.log_likelihood.detach().where(is_going[..., None], 0.0)
        rise = _next_rise(log_likelihood, 1 - power)
        log_weights = rise[..., None] * log_likelihood
        log_weights = log_weights.where(log_likelihood.isfinite(), -math.inf)
        reached = (power + rise).where(rise < 1 - power, 1.0)
        chosen = resample(log_weights.softmax(-1), generator)
        moved, step, is_new = sampler.mixed(_picked(runs, chosen), reached, step, is_going)
        runs, power = choose(is_going, (moved, reached), (runs, power))
        log_evidence = log_evidence + (log_weights.logsumexp(-1) - math.log(n)) * is_going
        family = _renumbered(family.gather(-1, chosen), is_new)
        n_families = count_families(even := torch.ones_like(log_weights), family, 2 * n)
        n_starts = count_families(even, runs.index).where(holds, n)
        count = n_families.minimum(n_starts).where(is_going, count)
        is_going = is_going & (power < 1) & (n_families >= least) & ~are_few(count, n)
    rest = ((1 - power)[..., None] * runs.log_likelihood.detach()).logsumexp(-1) - math.log(n)
    noise = sampler.noise(runs.white, runs.detail)
    found = runs.index, runs.starts, runs.values, noise, runs.states, runs.log_likelihood
    return Tempered(*found, log_evidence + rest, power, count, reruns)


@dataclass
class _Sampler:
    """Makes runs, and moves them by Metropolis steps."""

    model: BoundModel
    earlier: Particles
    mixture: Mixture
    row: Row
    generator: torch.Generator
    reruns: bool

    def first_runs(self) -> _Runs:
        """Draws from the forecast. They show the gap's steps, and the share of valid starts."""
        weights, like = self.earlier.weights, self.earlier.states
        *batch, n, size = like.shape
        # In no order, so that each half of them is a sample of the whole.
        order = torch.randperm(n, generator=self.generator, device=like.device)
        index = resample(weights, self.generator)[..., order]
        white, drawn = normal(self.mixture.points.shape, like, self.generator), list[Tensor]()
        results = self._run(index, white, drawn)
        self.valid_share = self.mixture.placed(index, white)[1].to(like).mean(-1).clamp(min=1 / n)
        kept = [own.unsqueeze(-2) for own in drawn]
        detail = torch.cat([like.new_zeros(*batch, n, 0, size), *kept], -2)
        n_blocks = min(len(drawn), max(n // (_PARTICLES_PER_DIMENSION * size), 1))
        block = torch.arange(len(drawn), device=like.device) * n_blocks // max(len(drawn), 1)
        blocks = (block == torch.arange(n_blocks, device=like.device)[:, None]).to(like)
        self._blocks = blocks / blocks.sum(1, keepdim=True).sqrt()
        white = torch.cat([white, (self._blocks @ detail).flatten(-2)], -1)
        return _Runs(index, white, detail[..., : len(drawn) * (n_blocks < len(drawn)), :], *results)

    def noise(self, white: Tensor, detail: Tensor) -> Tensor:
        """The standard normals of each step, ``(..., n, steps, size)``."""
        shape = len(self._blocks), detail.shape[-1]
        sums = white[..., self.mixture.points.shape[-1] :].unflatten(-1, shape)
        if not detail.shape[-2]:  # each step is a block
            return sums
        return detail + self._blocks.T @ (sums - self._blocks @ detail)

    def mixed(
        self, runs: _Runs, power: Tensor, step: Tensor, is_going: Tensor
    ) -> tuple[_Runs, Tensor, Tensor]:
        """Move until most particles are new: the runs, the next step size, and which are new.

        A proposal is ``u' = sqrt(1 - s^2) u + s e`` (Cotter et al. 2013), in the coordinates u in
        which the particles are standard normal. Its size s varies around the ``step``.
        """
        generator, like, n = self.generator, runs.white, runs.index.shape[-1]
        fits, standard = _fit_halves(runs.white)
        travelled = torch.zeros_like(runs.log_likelihood)
        for _ in range(_MAX_MOVES):
            tilt = normal(travelled.shape, like, generator)
            s = (step[..., None] * tilt.exp()).clamp(max=1)
            offered, detail = (self._stepped(own, s) for own in (standard, runs.detail))
            halves = zip(fits, offered.tensor_split(2, -2), strict=True)
            white = torch.cat([fit.place(half) for fit, half in halves], -2)
            jumps, chance = uniform((2, *s.shape), like, generator)
            index = independent_draws(self.earlier.weights, n, generator)
            index = index.where(jumps < s.square(), runs.index)
            start, noise = white[..., : self.mixture.points.shape[-1]], self.noise(white, detail)
            tried = _Runs(index, white, detail, *self._run(index, start, list(noise.unbind(-2))))
            excess = offered.square() - white.square() - standard.square() + runs.white.square()
            gain = (tried.log_likelihood - runs.log_likelihood).detach()
            accepted = chance.log() < power[..., None] * gain + excess.sum(-1) / 2
            accepted &= is_going[..., None]
            runs, standard = _where(accepted, (tried, offered), (runs, standard))
            travelled += accepted * s.square()
            # Steps grow unless that loses acceptance fast; with rng it may be low at any size.
            lean = ((accepted * tilt).sum(-1) - 2) / (accepted.sum(-1) + 1)
            step = (step * (lean + 0.8).exp()).clamp(max=2).where(is_going, step)
            is_going = is_going & (travelled.clamp(max=1).mean(-1) < 2 / 3)
            if not is_going.any():
                break
        return runs, step, uniform(travelled.shape, like, generator) < travelled

    def _stepped(self, white: Tensor, s: Tensor) -> Tensor:
        s = s.view(*s.shape, *[1] * (white.ndim - s.ndim))
        return (1 - s.square()).sqrt() * white + s * normal(white.shape, white, self.generator)

    def _run(self, index: Tensor, white: Tensor, noise: list[Tensor]) -> tuple[Tensor, ...]:
        """The starts, parameters, states and log-likelihoods. Noise that it lacks is added."""
        model, row, given = self.model, self.row, iter(noise.copy())
        starts, values, is_valid = placed(model, self.earlier, self.mixture, index, white)
        seen, states = row.observation.with_members(model.unknowns.named(values)), starts

        def draw(x: Tensor, generator: torch.Generator) -> Tensor:
            if (own := next(given, None)) is None:
                own = normal(x.shape, x, generator)
                noise.extend([own] * (len(noise) * x.shape[-2] * x.shape[-1] <= _MAX_ENTRIES))
            return own

        if self.reruns:
            states = model.dynamics.advance(starts, seen.context, row.gap, self.generator, draw)
        is_finite = states.isfinite().all(-1)
        states = states.where(is_finite[..., None], starts)
        log_likelihood = seen.log_prob(states).nan_to_num(-math.inf, -math.inf, -math.inf)
        return starts, values, states, log_likelihood.where(is_finite & is_valid, -math.inf)


def _fit_halves(white: Tensor) -> tuple[list[Normal], Tensor]:
    """For each half of the particles a Gaussian, and their coordinates in it.

    It is the other half's, since a proposal that was fitted to a particle would favour it. Too few
    particles for a covariance take the prior's.
    """
    fits, halves = [], white.tensor_split(2, -2)
    for other in reversed(halves):
        mean, (n, size) = other.mean(-2), other.shape[-2:]
        identity = torch.ones_like(mean).diag_embed()
        rows = (other - mean.unsqueeze(-2)) / math.sqrt(n)
        root = triangle(torch.cat([rows, 10 * torch.finfo(white.dtype).eps * identity], -2))
        fits.append(Normal(mean, root) if n > 2 * size else Normal(0 * mean, identity))
    pairs = zip(fits, halves, strict=True)
    return fits, torch.cat([fit.standardize(half) for fit, half in pairs], -2)


def _next_rise(log_likelihood: Tensor, left: Tensor) -> Tensor:
    """The largest power up to ``left`` at which half of the possible particles still count."""
    is_possible = log_likelihood.isfinite()
    wanted = is_possible.sum(-1) / 2
    centred = log_likelihood - log_likelihood.amax(-1, keepdim=True)

    def keeps(halvings: Tensor) -> Tensor:
        log_weights = ((left * 0.5**halvings)[..., None] * centred).where(is_possible, -math.inf)
        return effective_size(log_weights.softmax(-1)) >= wanted

    halvings = torch.full_like(left, 64)
    for k in range(10):
        fewer = halvings - 32 * 0.5**k
        halvings = fewer.where(keeps(fewer), halvings)
    return left.where(keeps(0 * halvings), left * 0.5**halvings)


def _renumbered(family: Tensor, is_new: Tensor) -> Tensor:
    """Numbers below 2n for the families, in which each new particle founds its own."""
    n = family.shape[-1]
    ordered = family.sort().values
    first = torch.searchsorted(ordered, family)
    return (n + torch.arange(n, device=family.device)).where(is_new, first)


def _picked(runs: _Runs, index: Tensor) -> _Runs:
    return map_tensors(lambda own: pick_rows(own, index), runs)


def _where(
    flags: Tensor, chosen: tuple[_Runs, Tensor], otherwise: tuple[_Runs, Tensor]
) -> tuple[_Runs, Tensor]:
    """For each particle, what is ``chosen`` where its flag is set."""

    def select(first: Tensor, second: Tensor) -> Tensor:
        return first.where(flags.view(*flags.shape, *[1] * (first.ndim - flags.ndim)), second)

    return map_tensors(select, chosen, otherwise)
