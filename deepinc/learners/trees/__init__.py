"""Gradient-boosted trees, which learn cut-offs and their combinations."""
