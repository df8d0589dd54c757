"""The loop over rows, with what watches it, and the leaps of a linear model."""
