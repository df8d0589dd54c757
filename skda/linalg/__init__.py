"""Tensor tools that all filters share."""
