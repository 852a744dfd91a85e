# Daily ozone at Midwestern stations, scored at stations that are held out, with nothing tuned.
data:
  path: ${DEEPSPAT_DATA}/ozone.csv
  coords: [lon, lat]
  response: ozone
  time: date
  geographic: true
validation:
  folds: 5
  by: sites
