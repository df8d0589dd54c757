"""Local analyses, each at a node and in the space of the members, for states of any size."""
