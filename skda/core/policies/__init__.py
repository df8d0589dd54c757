"""How a filter adapts itself, with the constants that decide it."""
