# Makes data/stations.csv: a month's rain in mm, at the gauges of an imaginary region.
data: {path: ../../data/stations.csv, coords: [lon, lat], response: rain, geographic: true}
model: {transform: log}
simulate:
  sites: 150
  bounds: [[8, 10], [46, 47.4]]
  parameters: {beta.intercept: 4.2, variance: 0.2, range: 20, smoothness: 1.5, nugget: 0.005}
