"""Meta-estimators that fit constant parameters by a filter's likelihood."""
