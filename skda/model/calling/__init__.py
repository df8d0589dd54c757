"""How a user's function is called on a batch of tensors."""
