# Catches in kg per km2, with a level for each year.
data:
  path: ../data/hauls.csv
  coords: [x, y]
  response: density
  time: year
  covariates: [year]
  factors: [year]
warp: {space: [], time: []}
model: {family: tweedie, link: softplus}
