"""The particle filters and smoothers."""
