"""A Gaussian process beneath a family's law: a generalised linear mixed model.

The parameters maximise an approximation to the likelihood. Each row is then replaced by a
stand-in, a normal measurement of its latent value with noise of its own, and the latent field is
a Gaussian model of those. So the warp, its selection and kriging are the ones of normal data.

process, sample          the parameters; the rows' log density and its derivatives
prior, dense, sparse     the field's covariance, exact or by nearest neighbours
mode                     Laplace's stand-ins, by Newton's method
propagation, tilting     those of expectation propagation, from which every fit predicts
likelihood, choice       the objective under each of the two, and which one a fit takes
kriging                  the solvers that predict from stand-ins
pilot, contest, fitting  the search, the choice between its proposals, and the whole fit
"""
