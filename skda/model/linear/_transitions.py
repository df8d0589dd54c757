"""Linear dynamics across whole gaps, at a cost in the logarithm of their steps."""

import torch
from torch import Tensor

from skda.core._batch import map_tensors
from skda.core._matrices import covariance_factor
from skda.core.linear._system import Transition
from skda.model.linear._cases import Cases
from skda.model.linear._watch import NotLinear
from skda.model.stepping._dynamics import BoundDynamics
from skda.model.stepping._schemes import flow
from skda.model.stepping._step_check import STEP_LIMITS

_ORDERS = {"euler": 1, "rk4": 4}


def transitions(dynamics: BoundDynamics, cases: Cases, steps: Tensor, counts: Tensor) -> Transition:
    """Over ``(rows, series)``, for ``counts`` steps in each row, each as long as ``steps``."""
    matrix, shift = cases.affine(dynamics.function, dynamics.function.on_state)
    root = torch.zeros_like(matrix)
    if dynamics.is_noisy:
        root = cases.constant(dynamics.noise.function, dynamics.noise.root)
    shape = torch.broadcast_shapes(matrix.shape[:2], root.shape[:2], (len(counts), 1))
    parts = matrix, shift, root, steps.view(-1, 1, 1, 1), counts.view(-1, 1)
    matrix, shift, root, steps, counts = (
        part.expand(*shape, *part.shape[2:]).flatten(0, 1) for part in parts
    )
    step = Transition(matrix, shift, root)
    if dynamics.scheme != "map":
        step = _integrated(dynamics, step, steps)
    return map_tensors(lambda part: part.unflatten(0, shape), step.repeated(counts))


def _integrated(dynamics: BoundDynamics, drift: Transition, lengths: Tensor) -> Transition:
    """One step: of the dynamics' own scheme, or exact where its length is left to skda.

    A last variable, always one, carries the shift.
    """
    rates = lengths * torch.nn.functional.pad(torch.cat([drift.matrix, drift.shift], -2), (0, 1))
    root, identity = lengths.sqrt() * drift.root, torch.ones_like(rates[0, 0]).diag()
    if dynamics.scheme == "stiff" or dynamics.chooses_steps:
        covariance = flow(rates[:, :-1, :-1].mT, root.mT @ root)[1]
        assert covariance is not None
        moved = identity + flow(rates.mT)[0].mT
        root = covariance_factor((covariance + covariance.mT) / 2)[0].mT
        return Transition(moved[:, :-1, :-1], moved[:, -1:, :-1], root)
    # A step that is too long is left to the plain path, which warns of it.
    fastest = torch.linalg.matrix_power(rates[:, :-1, :-1], 32).abs().amax() ** (1 / 32)
    if not fastest <= STEP_LIMITS[dynamics.scheme]:
        raise NotLinear
    moved = identity
    for k in range(_ORDERS[dynamics.scheme], 0, -1):
        moved = identity + rates @ moved / k
    if dynamics.splits_noise:
        root = root / 2**0.5
    step = Transition(moved[:, :-1, :-1], moved[:, -1:, :-1], root)
    return Transition.of_noise(root).then(step) if dynamics.splits_noise else step
