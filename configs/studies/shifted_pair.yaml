# Two simulated responses, one shifted against the other, from Vu, Zammit-Mangion and Cressie
# (2022).
data:
  path: ${DEEPSPAT_DATA}/shifted_pair_train.csv
  coords: [s1, s2]
  response: [z1, z2]
validation:
  test: ${DEEPSPAT_DATA}/shifted_pair_test.csv
  truth: [truth1, truth2]
