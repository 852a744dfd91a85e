# A field that drifts as it decays, fitted with the nearest-neighbour solver.
data: {path: ../data/drift.csv, coords: [x, y], response: z, time: day}
validation: {fraction: 0.25, by: sites}
warp: {space: [], time: []}
model: {space_time: advected, solver: nngp, variance: constant}
