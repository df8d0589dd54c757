"""Labelled data in, labelled results out. Import the public names from ``skda``."""
