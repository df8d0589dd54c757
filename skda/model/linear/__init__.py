"""Recognising a linear Gaussian model, and reading its matrices from its functions."""
