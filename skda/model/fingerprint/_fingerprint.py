"""Taking a model's fingerprint, and comparing a model with one.

A fingerprint maps the name of each fact to text or to an array. Only the facts that both sides
have are compared, so that a later version may record more, or less.
"""

from typing import Any

import numpy as np
import torch

from skda.model.bound._model import BoundModel
from skda.model.fingerprint._entries import Entries, Facts
from skda.model.fingerprint._functions import function_facts
from skda.model.fingerprint._probe import Probe
from skda.model.fingerprint._settings import setting_facts

# An array is kept whole up to this size, or that of the state.
_WHOLE_SIZE = 4096


def fingerprint(model: BoundModel, probe: Probe) -> dict[str, Any]:
    """The model's settings and labels, and what its functions give at the ``probe``."""
    facts = _facts(model, probe, is_single=False)
    kept = {key: fact.values if isinstance(fact, Entries) else fact for key, fact in facts.items()}
    return {"facts": kept, "probe": probe._asdict()}


def differences(saved: dict[str, Any], model: BoundModel, is_single: bool) -> list[str]:
    """Name what has changed since the fingerprint was taken, beyond rounding.

    With ``is_single``, either side may have been rounded to single precision.
    """
    old, new = saved["facts"], _facts(model, Probe(**saved["probe"]), is_single)
    return list({key[0]: None for key in old if key in new and not _agree(old[key], new[key])})


@torch.inference_mode(False)
@torch.no_grad()
def _facts(model: BoundModel, probe: Probe, is_single: bool) -> Facts:
    facts = setting_facts(model) | function_facts(model, probe, is_single)
    most = max(_WHOLE_SIZE, model.grid.size)
    return {key: f.folded(most) if isinstance(f, Entries) else f for key, f in facts.items()}


def _agree(old: Any, new: Any) -> bool:
    if isinstance(old, np.ndarray):
        return isinstance(new, Entries) and new.matches(old)
    # What failed when it was saved says nothing.
    return old is None or (isinstance(new, str) and old == new)
