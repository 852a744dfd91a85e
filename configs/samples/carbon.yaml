# Makes data/soil/samples.csv: organic carbon in g/kg. scripts/make_samples.py first writes the
# rasters, and afterwards adds a hump in elevation and the effects of land cover.
data:
  path: ../../data/soil/samples.csv
  coords: [x, y]
  crs: EPSG:32632
  response: carbon
  covariates: [elevation, wetness, landcover, magnetism]
  rasters: [../../data/soil/*.tif]
simulate:
  sites: 250
  bounds: [[500000, 505000], [5300000, 5304000]]
  parameters:
    beta.intercept: 10
    beta.elevation: 0
    beta.wetness: 1.5
    beta.landcover: 0
    beta.magnetism: 0
    variance: 6
    range: 400
    smoothness: 1.5
    nugget: 2
