"""Predictions in; influence values, bands, contrasts and diagnostics out. Knows no learner."""

from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import Bands, Sampling, bands
from deepinc.estimation.influence import influence_values
from deepinc.estimation.predictions import Gates, StepOutcomes

__all__ = ["Bands", "Gates", "Grid", "Sampling", "StepOutcomes", "bands", "influence_values"]
