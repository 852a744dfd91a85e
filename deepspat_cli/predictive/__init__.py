"""Predictive laws: their moments, quantiles, draws and scores. Nothing here knows of models."""
