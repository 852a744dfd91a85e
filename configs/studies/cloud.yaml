# A MODIS cloud mask, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/cloud_train.csv.gz
  coords: [x, y]
  response: cloud
model: {family: binomial}
validation:
  test: ${DEEPSPAT_DATA}/cloud_test.csv.gz
