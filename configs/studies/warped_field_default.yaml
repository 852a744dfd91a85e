# The paper's first simulation, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/warped_field_train.csv
  coords: [x, y]
  response: z
validation:
  test: ${DEEPSPAT_DATA}/warped_field_test.csv
