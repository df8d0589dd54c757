"""The loop over rows, with what watches it and what repeats it."""
