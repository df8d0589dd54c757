"""Schedules, scores, guidance and samplers on tensors. Private."""
