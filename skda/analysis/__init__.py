"""Updates, localization and inflation on tensors. Private."""
