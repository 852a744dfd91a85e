"""Nonstationary spatial statistics by deep warping."""
