"""Gaussian processes, as four parts that each use only those before them.

process/    the parameters, and the features that they give each row
solvers/    ways to compute with the covariance matrix of those features
inference/  from a solver's results to estimates, and from estimates to kriging
selection/  which parts of the model the data support, and how far to trust it
"""
