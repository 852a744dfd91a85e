# One year of mean temperature around Nepal, with elevation and the exact solver.
data:
  path: ${DEEPSPAT_DATA}/nepal_annual_train.csv
  coords: [lon, lat]
  response: temp
  covariates: [elev]
  select: {year: 2010}
validation:
  test: ${DEEPSPAT_DATA}/nepal_annual_test.csv
warp:
  space:
    - {type: awu, dim: 1, r: 50, grad: 50}
    - {type: awu, dim: 2, r: 50, grad: 50}
    - {type: rbf, res: 1}
    - {type: lft}
  shrinkage: 1
model:
  solver: exact
  covariance: exponential
  anisotropy: false
  variance: constant
