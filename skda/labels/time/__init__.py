"""Time: its labels, the model's clock, and where a record stands."""
