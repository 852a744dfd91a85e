# Makes data/field.csv: a smooth field that varies fastest in the middle.
data: {path: ../../data/field.csv, coords: [x, y], response: z}
warp:
  space:
    - {type: awu, dim: 1, r: 6, grad: 14, weights: [1, 0, 0.4, 0, 0, 0]}
    - {type: rbf, weights: [0, 0, 0, 0, 0.8, 0, 0, 0, -0.5]}
    - {type: lft, weights: [1, 0, 0.3, 1, 0, 0, 0.4, 0]}
simulate:
  sites: 1000
  parameters: {range: 0.06, smoothness: 1.5, nugget: 0.005}
