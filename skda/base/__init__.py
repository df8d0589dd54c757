"""The scikit-learn face, the protocol of a filter, and the one time loop."""
