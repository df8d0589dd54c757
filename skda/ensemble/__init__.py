"""The ensemble Kalman, score, United and direct filters."""
