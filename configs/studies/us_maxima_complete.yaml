# US summer maxima at the stations with no gap, by the paper's stack and method.
data:
  path: ${DEEPSPAT_DATA}/us_summer_maxima.csv
  coords: [lon, lat]
  response: tmax
  replicate: year
warp:
  space:
    - {type: awu, dim: 1, r: 50, grad: 200}
    - {type: awu, dim: 2, r: 50, grad: 200}
    - {type: rbf, res: 1}
    - {type: lft}
  shrinkage: none
model:
  type: max_stable
  method: randomized_pairwise
  pair_fraction: 0.01
  site_completeness: 1
  anisotropy: false
