# Return levels anywhere, from yearly maxima at gauges.
data: {path: ../data/storms.csv, coords: [x, y], response: rain, replicate: year}
warp: {space: []}
model: {type: max_stable, margins: spatial_gev}
