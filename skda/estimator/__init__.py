"""The scikit-learn face, the time loop and checkpoints."""
