# Makes data/birds.csv: birds to the square kilometre, which the script turns into counts in plots.
data: {path: ../../data/birds.csv, coords: [lon, lat], response: birds, geographic: true}
model: {family: poisson}
simulate:
  sites: 200
  bounds: [[8, 10], [46, 47.4]]
  parameters: {beta.intercept: 1.0, variance: 0.8, range: 15, smoothness: 1.5, nugget: 0.02}
