# Makes data/heat.csv: yearly maxima, which the script turns into temperatures with a trend.
data: {path: ../../data/heat.csv, coords: [x, y], response: tmax, replicate: year}
model: {type: max_stable}
simulate:
  sites: 16
  replicates: 71
  bounds: [[0, 400], [0, 300]]
  parameters: {range: 80, smoothness: 1.2}
