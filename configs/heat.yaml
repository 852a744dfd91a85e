# Each year's hottest day, with a trend.
data:
  path: ../data/heat.csv
  coords: [x, y]
  response: tmax
  replicate: year
  covariates: [year]
warp: {space: []}
model: {type: max_stable, margins: spatial_gev}
