# A model's CO2 over the globe, seen with noise and scored against its noise-free truth.
data:
  path: ${DEEPSPAT_DATA}/global_co2_train.csv.gz
  coords: [lon, lat]
  response: co2
  geographic: true
validation:
  test: ${DEEPSPAT_DATA}/global_co2_test.csv.gz
  truth: [truth]
