# Two responses, the second displaced against the first.
data: {path: ../data/pair.csv, coords: [x, y], response: [a, b]}
warp: {space: []}
model: {variance: constant}
