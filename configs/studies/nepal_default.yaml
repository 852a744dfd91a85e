# Annual mean temperature around Nepal, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/nepal_annual_train.csv
  coords: [lon, lat]
  response: temp_std
  time: year
  covariates: [elev]
validation:
  test: ${DEEPSPAT_DATA}/nepal_annual_test.csv
