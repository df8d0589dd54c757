"""Data coming in: from any accepted form to a record."""
