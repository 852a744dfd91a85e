"""What is asked of a model of extremes, answered with 95% limits.

    answers    the columns for how rare a value is, and for how much a covariate changes it
    areas      the law of an area's mean
    joint      how often several places pass their return levels at once
    rare       a weighted sample of replicates, in which rare ones are common
    tails      the laws that are asked about, and that of single places

A law comes in V versions. The first is the estimate, and the others might each be the truth.
"""
