# Makes data/drift.csv: a field that moves along x.
data: {path: ../../data/drift.csv, coords: [x, y], response: z, time: day}
model: {space_time: advected}
simulate:
  sites: 60
  times: [1, 2, 3, 4, 6, 7, 9, 10]
  parameters: {range: 0.15, smoothness: 1.5, time_range: 12, velocity_1: 0.06, nugget: 0.01}
