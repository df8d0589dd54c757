"""``analyze``: one update of an ensemble that was forecast elsewhere."""
