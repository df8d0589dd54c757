"""Localization: what lies within a radius, and which radius to take."""
