"""Checkpoints: the file, the keys of the state that it holds, and the older formats."""
