# Atlantic temperature at two depths, with a band across the domain held out and nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/ocean_train.csv
  coords: [lon, lat]
  response: [surface, deep]
validation:
  test: ${DEEPSPAT_DATA}/ocean_test.csv
