# Makes data/soil.csv: lead in soil, in mg/kg, on a site of 4 km by 3 km.
data: {path: ../../data/soil.csv, coords: [x, y], response: lead}
model: {transform: log}
simulate:
  sites: 160
  bounds: [[0, 4], [0, 3]]
  parameters: {beta.intercept: 3.5, variance: 1.0, range: 0.35, smoothness: 1.5, nugget: 0.04}
