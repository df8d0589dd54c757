"""Maximizing a particle filter's noisy likelihood, with no derivative."""
