"""Diffusion samplers, learnt priors and score-based data assimilation."""
