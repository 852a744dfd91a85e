"""A Gaussian process beneath a family's law: a generalised linear mixed model.

The parameters maximise an approximation to the likelihood. Each row is then replaced by a
pseudo-observation of its latent value, and the latent field is a Gaussian model of those. So the
warp, its selection and kriging are the ones of normal data.

process, sample                 the parameters; the rows' log density and its derivatives
prior, dense, sparse, low_rank  the field's covariance: exact, by neighbours, with penalised terms
mode, propagation               the pseudo-observations of the two approximations
likelihood                      the objective under each
kriging                         the solvers that predict from pseudo-observations
pilot, search, finished         the stages of a fit
family                          all of it, as an `ObservationModel`
"""
