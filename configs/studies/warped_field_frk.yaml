# The paper's first simulation, with its stack and the frk solver.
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
  solver: frk
  basis: 400
  covariance: exponential
  anisotropy: false
  variance: constant
training:
  tolerance: 0.01   # with basis functions the loss creeps down for hundreds of steps
