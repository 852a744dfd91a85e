# Makes data/globe.csv: an anomaly at sites all over the Earth.
data: {path: ../../data/globe.csv, coords: [lon, lat], response: anomaly, geographic: true}
warp: {domain: sphere}
simulate:
  sites: 200
  parameters: {range: 1800, smoothness: 1.5, nugget: 0.01}
