# The paper's second simulation, given the covariates on which its variance depends.
data:
  path: ${DEEPSPAT_DATA}/holes_train.csv
  coords: [x, y]
  response: z
validation:
  test: ${DEEPSPAT_DATA}/holes_test.csv
model:
  variance: {covariates: [cov_x, cov_y]}
