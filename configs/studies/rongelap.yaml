# Photon counts on Rongelap Island, with the textbook model.
data:
  path: ${DEEPSPAT_DATA}/rongelap.csv
  coords: [x, y]
  response: count
  exposure: seconds
warp: {space: []}
model:
  family: poisson
  covariance: exponential
  anisotropy: false
  variance: constant
  fixed: {nugget: 0}
