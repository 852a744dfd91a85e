# The design of the paper's first simulation, AWU_RBF_2D: 6,000 of the points of a 101 x 101 grid,
# one axis stretched in its middle, a random RBF block, and 400 basis functions.
#
#   deepspat simulate configs/awu_rbf_2d.yaml --out awu_rbf_2d.csv
data:
  path: awu_rbf_2d.csv
  coords: [x, y]
  response: z
warp:
  space:
    - type: awu
      dim: 1
      r: 50
      grad: 200
      weights: [0, 0.0641, 0.1279, 0.1912, 0.2537, 0.3151, 0.3753, 0.4339, 0.4907, 0.5455,
                0.5981, 0.6482, 0.6957, 0.7403, 0.7818, 0.8202, 0.8551, 0.8866,
                0.9144, 0.9385, 0.9587, 0.9749, 0.9872, 0.9954, 0.9995, 0.9995,
                0.9954, 0.9872, 0.9749, 0.9587, 0.9385, 0.9144, 0.8866, 0.8551,
                0.8202, 0.7818, 0.7403, 0.6957, 0.6482, 0.5981, 0.5455, 0.4907,
                0.4339, 0.3753, 0.3151, 0.2537, 0.1912, 0.1279, 0.0641, 0]
    - type: awu
      dim: 2
      r: 50
      grad: 200
      weights: [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
                0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
                0, 0]
    - {type: rbf, res: 1}
  shrinkage: 1
model:
  solver: frk
  basis: 400
  anisotropy: false
simulate:
  grid: [101, 101]
  sites: 6000
  spread: 1.0
  parameters: {variance: 1.0, range: 0.04, nugget: 0.01}
