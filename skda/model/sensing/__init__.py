"""Sensors joined to their data: likelihoods and their derivatives."""
