# Atlantic temperature at two depths, from Vu, Zammit-Mangion and Cressie (2022).
data:
  path: ${DEEPSPAT_DATA}/ocean_train.csv
  coords: [lon, lat]
  response: [surface, deep]
validation:
  test: ${DEEPSPAT_DATA}/ocean_test.csv
