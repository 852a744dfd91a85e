# Events that are already on the Pareto scale and over their threshold.
data:
  path: ../data/events.csv
  coords: [x, y]
  response: z
  replicate: event
model:
  type: r_pareto
  margins: none
  risk: sum
  threshold: 1
