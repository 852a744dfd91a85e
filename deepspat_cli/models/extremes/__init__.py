"""Models of spatial extremes on a warped domain: block maxima, events, and whole series.

    max_stable, r_pareto, exceedances, model   the spec's keys and defaults; they assemble the rest
    fitted                     maps, tables and scores from a fit
    questions/, comparison     rare events; the data's dependence beside the model's
    draws, checks, inference/  simulation; the verdict; the fit, its warp and its errors
    sample                     the extreme events of a data set, on the scale of the process
    criteria/, margins/        the losses of a fit; the distribution at each place
    processes, pairs           the scales of the models and their events; empirical coefficients
    dependence/                a registry of models of dependence, with one file for each
    panel, series              from rows to replicates by sites

Imports point down this list. T is the number of replicates, and K that of pairs of sites.
"""
