"""Distances between cells, neighbours, and interpolation."""
