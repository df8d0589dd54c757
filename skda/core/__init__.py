"""Pure functions of tensors. Leading axes are a batch, and generators are explicit."""
