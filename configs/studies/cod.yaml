# Trawl catches of Pacific cod in kg per km2, with a level for each year and a parabola in log depth.
data:
  path: ${DEEPSPAT_DATA}/cod.csv
  coords: [X, Y]
  response: density
  time: year
  covariates: [year, depth_scaled, depth_scaled2]
  factors: [year]
model: {family: tweedie}
