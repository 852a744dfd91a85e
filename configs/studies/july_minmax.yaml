# July temperature extremes in the western US, from Vu, Zammit-Mangion and Cressie (2022).
data:
  path: ${DEEPSPAT_DATA}/july_minmax_train.csv
  coords: [lon, lat]
  response: [tmax, tmin]
  covariates: [elev]
validation:
  test: ${DEEPSPAT_DATA}/july_minmax_test.csv
