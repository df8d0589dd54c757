"""Updates: from a belief and a likelihood to a belief, its evidence and its transform."""
