# Yearly maxima, scored on held-out years.
data:
  path: ../data/maxima.csv
  coords: [x, y]
  response: z
  replicate: year
validation:
  fraction: 0.3
model:
  type: max_stable
  margins: gev
