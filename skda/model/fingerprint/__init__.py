"""Enough of a model, in numbers, to tell whether a checkpoint belongs to it."""
