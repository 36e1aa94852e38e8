"""Simulated studies with known truth, Monte Carlo studies, and the horizon analysis."""
