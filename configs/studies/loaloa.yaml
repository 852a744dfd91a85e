# The prevalence of Loa loa in villages, with the range held as spaMM's example has it.
data:
  path: ${DEEPSPAT_DATA}/loaloa.csv
  coords: [longitude, latitude]
  response: npos
  trials: ntot
  covariates: [elev1, elev2, elev3, elev4, maxNDVI1, seNDVI]
warp: {space: []}
model:
  family: binomial
  covariance: exponential
  anisotropy: false
  variance: constant
  fixed: {nugget: 0, range: 0.7}
