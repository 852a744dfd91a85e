# Makes data/maxima.csv: a warped max-stable process.
data: {path: ../../data/maxima.csv, coords: [x, y], response: z, replicate: year}
warp:
  space: [{type: rbf, weights: [0, 0, 0, 0, 1.8, 0, 0, 0, -0.6]}]
model: {type: max_stable}
simulate:
  sites: 30
  replicates: 60
  parameters: {range: 0.25, smoothness: 1.2}
