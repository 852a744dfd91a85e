# Soil pH through depth on one farm, with whole profiles held out.
data:
  path: ${DEEPSPAT_DATA}/soil_profiles.csv
  coords: [Easting, Northing, depth_m]
  response: PHIHOX
validation:
  folds: 5
  by: SOURCEID
