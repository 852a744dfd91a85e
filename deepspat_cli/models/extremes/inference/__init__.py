"""From a criterion to an estimate: the stages of a fit, the warp, and standard errors."""
