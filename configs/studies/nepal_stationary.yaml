# Annual mean temperature around Nepal: the paper's stationary space-time model, without
# elevation.
data:
  path: ${DEEPSPAT_DATA}/nepal_annual_train.csv
  coords: [lon, lat]
  response: temp_std
  time: year
validation:
  test: ${DEEPSPAT_DATA}/nepal_annual_test.csv
warp:
  space: []
  time: []
model:
  solver: nngp
  neighbors: 50
  covariance: exponential
  anisotropy: false
  variance: constant
