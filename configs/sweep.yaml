# Four stationary fits, each cross-validated: `deepspat sweep configs/sweep.yaml`.
data:
  path: ../data/field.csv
  coords: [x, y]
  response: z
validation:
  folds: 3
warp:
  space: []
model:
  variance: constant
sweep:
  model.covariance: [exponential, matern]
  model.anisotropy: [false, true]
