# Daily wind speeds in Ireland, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/irish_wind.csv.gz
  coords: [lon, lat]
  response: wind
  time: date
  geographic: true
model: {type: exceedances}
