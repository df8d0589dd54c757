"""Dynamics, sensors, noise, priors and geometry. Import the public names from ``skda``."""
