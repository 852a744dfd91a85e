"""A Gaussian process beneath a family's law: a generalised linear mixed model.

The parameters maximise Laplace's approximation to the likelihood. Each row is then replaced by a
stand-in, a normal measurement of its latent value with noise of its own, and the latent field is
a Gaussian model of those. So the warp, its selection and kriging are the ones of normal data.

process, sample          the parameters; the rows' log density and its derivatives
prior, dense, sparse     the field's covariance, exact or by nearest neighbours
mode, likelihood         Newton's method; the objective and its gradient
propagation, kriging     the stand-ins for prediction, and the solvers that take them
pilot, contest, fitting  the search, the choice between its proposals, and the whole fit
"""
