"""What a checkpoint keeps of a fitted estimator."""

from dataclasses import replace
from typing import Any

from skda.estimator._binding import Binding
from skda.estimator._kept_rows import KeptRows
from skda.labels._estimates import History, Stretch

# Attributes that are kept as they are, by their names in a checkpoint.
_PLAIN = {
    "grid": "_grid",
    "sizes_itself": "_sizes_itself",
    "parameter_shapes": "_parameter_shapes",
    "seed": "_seed",
    "n_features_in": "n_features_in_",
}


def saved_state(estimator: Any) -> dict[str, Any]:
    return {
        **{key: getattr(estimator, name) for key, name in _PLAIN.items()},
        "run": replace(estimator._run, revised=(), learnt=None),
        "kept": estimator._kept.saved(),
        "history": vars(estimator._history.stretch()),
    }


def restore_state(estimator: Any, state: dict[str, Any]) -> None:
    vars(estimator).update(
        {name: state[key] for key, name in _PLAIN.items()},
        _binding=Binding(estimator.model),
        _run=state["run"],
        _history=History([Stretch(**state["history"])], estimator.max_history),
        _kept=KeptRows.restored(state.get("kept")),
        _results={},
    )
