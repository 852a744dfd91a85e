# Makes data/profiles.csv: temperature at five depths, in metres, on a grid in kilometres.
data: {path: ../../data/profiles.csv, coords: [x, y, depth], response: temp}
simulate:
  grid: [6, 6, 5]
  sites: 180
  bounds: [[0, 100], [0, 100], [0, 200]]
  parameters: {beta.intercept: 12, range: 25, vertical_range: 70, smoothness: 1.5, nugget: 0.01}
