# MODIS land temperature (Heaton et al., 2019): the stationary model that peers fit.
data:
  path: ${DEEPSPAT_DATA}/satellite_train.csv.gz
  coords: [lon, lat]
  response: temp
validation:
  test: ${DEEPSPAT_DATA}/satellite_test.csv.gz
warp:
  space: []
model:
  solver: nngp
  neighbors: 30
  covariance: exponential
  variance: constant
