# US summer maxima at every station, with GEV margins and their return levels.
data:
  path: ${DEEPSPAT_DATA}/us_summer_maxima.csv
  coords: [lon, lat]
  response: tmax
  replicate: year
  geographic: true
model:
  type: max_stable
  margins: gev
