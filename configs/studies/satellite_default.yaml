# MODIS land temperature (Heaton et al., 2019), with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/satellite_train.csv.gz
  coords: [lon, lat]
  response: temp
validation:
  test: ${DEEPSPAT_DATA}/satellite_test.csv.gz
