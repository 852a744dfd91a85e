# A climate model's winter rain over the Scottish Highlands, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/highlands_rain.csv.gz
  coords: [lon, lat]
  response: rain
  time: step
  geographic: true
model: {type: exceedances}
