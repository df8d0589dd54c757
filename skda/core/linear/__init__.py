"""Linear Gaussian models as matrices, and their filter and smoother over many rows at once."""
