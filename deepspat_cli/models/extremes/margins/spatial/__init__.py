"""Margins whose location, log scale and shape are smooth fields.

    margins       the fitted margins at any place, and what a run saves of them
    estimation    the rounds of a fit
    smoothing     the penalised independence likelihood: its maximum, and the error of that
    fields        a field as a trend, a smooth part and a site's own part
    variation     how much a field varies, chosen from the data
    noise         how the sites' scores err together, as they share their years
    other_years   simulated years, for what a short record does not show of that
    coefficients  what each site has of its own, and how the parameters follow from it

Imports point down this list. K counts a site's coefficients, and M the weights of all fields.
"""
