# Soil carbon, with covariates that are sampled from a folder of rasters.
data:
  path: ../data/soil/samples.csv
  coords: [x, y]
  crs: EPSG:32632
  response: carbon
  covariates: [elevation, wetness, landcover, magnetism]
  rasters: [../data/soil/*.tif]
warp: {space: []}
model: {trend: auto, variance: constant}
