# US summer maxima with nothing tuned, scored on held-out years.
data:
  path: ${DEEPSPAT_DATA}/us_summer_maxima.csv
  coords: [lon, lat]
  response: tmax
  replicate: year
validation:
  folds: 5
model:
  type: max_stable
