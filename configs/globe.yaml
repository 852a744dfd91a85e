# Sites all over the Earth, which are fitted on the sphere.
data: {path: ../data/globe.csv, coords: [lon, lat], geographic: true, response: anomaly}
warp: {space: []}
model: {variance: constant}
