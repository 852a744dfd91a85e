# Makes data/pair.csv: two correlated responses, one shifted.
data: {path: ../../data/pair.csv, coords: [x, y], response: [a, b]}
warp:
  align: [{type: affine, weights: [1, 0, 0, 1, 0.06, -0.04]}]
simulate:
  sites: 250
  parameters:
    {range: 0.1, smoothness.a: 1.2, smoothness.b: 1.5, partial_correlation.a.b: 0.9,
     nugget.a: 0.01, nugget.b: 0.01}
