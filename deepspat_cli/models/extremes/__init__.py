"""Brown-Resnick models of extremes: max-stable and r-Pareto processes on a warped domain.

    max_stable, r_pareto, model   the spec's keys, defaults and refusals; they assemble the rest
    fitted                        maps, tables and scores from a fit
    draws, checks                 simulation on the data's scale; the verdict
    inference/                    minimising a criterion, choosing the warp, standard errors
    criteria/                     the losses: least squares, pairwise likelihood, gradient score
    sample                        the extreme events of a data set, on the scale of the process
    margins/                      the distribution at each place
    dependence/                   the two processes, their empirical coefficients, exact draws
    panel, series                 from rows to replicates by sites
    covariates, event_scale

Imports point down this list. T is the number of replicates, and K that of pairs of sites.
"""
