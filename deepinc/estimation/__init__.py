"""Predictions in; influence values, bands, contrasts and diagnostics out. Knows no learner."""

from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import Bands, bands
from deepinc.estimation.influence import influence_values
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.sampling import Sampling

__all__ = ["Bands", "Gates", "Grid", "Sampling", "StepOutcomes", "bands", "influence_values"]
