"""Gaussian processes: features of a row, a covariance between features, and a solver."""
