# Makes data/events.csv: a warped r-Pareto process.
data: {path: ../../data/events.csv, coords: [x, y], response: z, replicate: event}
warp:
  space: [{type: rbf, weights: [0, 0, 0, 0, 1.8, 0, 0, 0, -0.6]}]
model: {type: r_pareto, risk: sum, margins: none, threshold: 1}
simulate:
  sites: 20
  replicates: 80
  parameters: {range: 0.25, smoothness: 1.2}
