"""Estimators of whole trajectories. Import them from ``skda``."""
