# Makes data/downpours.csv.gz: independent days, which the script turns into 20 summers of rain.
data:
  path: ../../data/downpours.csv.gz
  coords: [lon, lat]
  response: rain
  replicate: date
  geographic: true
model: {type: exceedances, dependence: inverted_brown_resnick}
simulate:
  sites: 14
  replicates: 1840
  bounds: [[8.1, 9.9], [46.1, 47.3]]
  parameters: {range: 120, smoothness: 1.1}
