# Counts in plots of different areas.
data:
  path: ../data/birds.csv
  coords: [lon, lat]
  geographic: true
  response: birds
  exposure: area
warp: {space: []}
model: {family: poisson}
