"""What a prior over windows learns from, and what it learns."""
