"""Brown-Resnick models of extremes: max-stable and r-Pareto processes on a warped domain.

T is the number of replicates, and K that of pairs of sites.
"""
