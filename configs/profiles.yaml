# Profiles through depth, which gets a range of its own.
data: {path: ../data/profiles.csv, coords: [x, y, depth], response: temp}
warp: {space: []}
model: {variance: constant}
