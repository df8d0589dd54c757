"""The warning that estimators raise."""


class FilterWarning(UserWarning):
    """The run went on, but its estimate should not be trusted without a look."""
