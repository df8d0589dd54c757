"""Checkpoints: what an estimator keeps, the file that holds it, and its older formats."""
