# Trawl catches of Pacific cod in kg per km2, with a level for each year and an effect of depth.
data:
  path: ${DEEPSPAT_DATA}/cod.csv
  coords: [X, Y]
  response: density
  time: year
  covariates: [year, depth]
  factors: [year]
model: {family: tweedie}
