# Daily summer rain in Colorado, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/colorado_daily_rain.csv.gz
  coords: [lon, lat]
  response: prcp
  time: date
  geographic: true
model: {type: exceedances}
