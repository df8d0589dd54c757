"""The warning that estimators raise."""

import warnings


class FilterWarning(UserWarning):
    """The run goes on, but it should not be trusted without a look."""


class WarnOnce:
    """Warns once of each fault of the model, which would otherwise be named at every step."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, topic: str, message: str) -> None:
        if topic not in self._said:
            warnings.warn(message, FilterWarning, stacklevel=3)
            self._said.add(topic)
