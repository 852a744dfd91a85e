# Rain at gauges, with the default model.
data:
  path: ../data/stations.csv
  coords: [lon, lat]
  response: rain
  geographic: true
