"""Diffusion samplers, trained priors and score-based data assimilation."""
