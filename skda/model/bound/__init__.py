"""A declared model as tensors on one device."""
