# The paper's first simulation, with its stack and a Matern covariance of estimated smoothness.
data:
  path: ${DEEPSPAT_DATA}/warped_field_train.csv
  coords: [x, y]
  response: z
validation:
  test: ${DEEPSPAT_DATA}/warped_field_test.csv
warp:
  space:
    - {type: awu, dim: 1, r: 50, grad: 50}
    - {type: awu, dim: 2, r: 50, grad: 50}
    - {type: rbf, res: 1}
    - {type: lft}
  shrinkage: 1
model:
  solver: exact
  covariance: matern
  anisotropy: false
  variance: constant
