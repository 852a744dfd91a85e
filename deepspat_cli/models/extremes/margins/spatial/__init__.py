"""Margins whose location, log scale and shape are smooth fields.

    margins       the fitted margins at any place, and what a run saves of them
    estimation    the rounds of a fit
    fields        a field as a trend, a smooth part and a nugget, whose sizes the data choose
    smoothing     the penalised independence likelihood: its maximum, and the error of that
    noise         how the sites' scores err together, as they share their years
    coefficients  a site's coefficients, and how its parameters follow from them

Imports point down this list. K counts a site's coefficients, and M the weights of all fields.
"""
