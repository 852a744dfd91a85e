"""Covariates: how a trend in them is learnt, and what it says of each."""
