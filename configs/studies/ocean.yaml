# Atlantic temperature at two depths, from Vu, Zammit-Mangion and Cressie (2022), with the
# paper's stack.
data:
  path: ${DEEPSPAT_DATA}/ocean_train.csv
  coords: [lon, lat]
  response: [surface, deep]
validation:
  test: ${DEEPSPAT_DATA}/ocean_test.csv
warp:
  space:
    - {type: awu, dim: 1, r: 50, grad: 50}
    - {type: awu, dim: 2, r: 50, grad: 50}
    - {type: rbf, res: 1}
    - {type: lft}
  align: [{type: affine}]
  shrinkage: 1
model:
  anisotropy: false
  variance: constant
