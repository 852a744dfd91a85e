# Makes data/storms.csv: yearly maxima on a map in kilometres, which the script turns into rainfall.
data: {path: ../../data/storms.csv, coords: [x, y], response: rain, replicate: year}
model: {type: max_stable}
simulate:
  sites: 30
  replicates: 50
  bounds: [[0, 100], [0, 80]]
  parameters: {range: 15, smoothness: 1.2}
