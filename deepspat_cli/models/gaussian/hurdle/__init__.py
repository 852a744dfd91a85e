"""Hurdle families: one field for whether a value is positive, and another for its amount if it is.

The likelihood is the product of the two parts', so each is an ordinary fit beneath a family.

parts       the spec and the rows of each part
refusals    the data that a hurdle cannot take
row_laws    the law at new rows
scoring     the columns that judge a prediction of the whole response
left_out    those columns at the fitted rows, each predicted without itself
effects     of the covariates, on chance x amount
fitted      the two fits together, as the commands see them
model       how to plan, fit, restore and assume a hurdle
"""
