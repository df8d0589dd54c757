"""One way from any input to one record, and results out."""
