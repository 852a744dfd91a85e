# Daily summer rain, for floods over catchments and at several gauges at once.
data:
  path: ../data/downpours.csv.gz
  coords: [lon, lat]
  response: rain
  time: date
  geographic: true
warp: {space: []}
model: {type: exceedances}
