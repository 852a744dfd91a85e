# The paper's second simulation, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/holes_train.csv
  coords: [x, y]
  response: z
validation:
  test: ${DEEPSPAT_DATA}/holes_test.csv
