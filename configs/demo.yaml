# A first fit. Only the three keys under `data` are required.
data:
  path: ../data/field.csv
  coords: [x, y]
  response: z
validation:
  fraction: 0.25
