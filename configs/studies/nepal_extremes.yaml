# Extremal coefficients of monthly maxima around Nepal, by least squares with the paper's stack.
data:
  path: ${DEEPSPAT_DATA}/nepal_extremal_coefficients.csv.gz
  coords: [lon, lat]
  response: extremal_coefficient
  layout: pairs
warp:
  space:
    - {type: awu, dim: 1, r: 50, grad: 200}
    - {type: awu, dim: 2, r: 50, grad: 200}
    - {type: rbf, res: 1}
    - {type: lft}
  shrinkage: none
model:
  type: max_stable
  method: wls
  anisotropy: false
