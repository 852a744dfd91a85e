# Three simulated responses on one warp, from Vu, Zammit-Mangion and Cressie (2022).
data:
  path: ${DEEPSPAT_DATA}/trivariate_train.csv
  coords: [s1, s2]
  response: [z1, z2, z3]
validation:
  test: ${DEEPSPAT_DATA}/trivariate_test.csv
  truth: [truth1, truth2, truth3]
