"""An encoder that learns from people outside the study, and the columns that it gives a fit."""
