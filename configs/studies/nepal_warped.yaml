# Annual mean temperature around Nepal: the paper's warped space-time model, without elevation.
data:
  path: ${DEEPSPAT_DATA}/nepal_annual_train.csv
  coords: [lon, lat]
  response: temp_std
  time: year
validation:
  test: ${DEEPSPAT_DATA}/nepal_annual_test.csv
warp:
  space:
    - {type: awu, dim: 1, r: 100, grad: 200}
    - {type: awu, dim: 2, r: 100, grad: 200}
    - {type: rbf, res: 1}
    - {type: lft}
  time: [{type: awu, r: 20, grad: 20}]
  shrinkage: 1
model:
  solver: nngp
  neighbors: 50
  covariance: exponential
  anisotropy: false
  variance: constant
