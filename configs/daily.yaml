# Daily particulates at a network of stations. The data choose the components.
data: {path: ../data/daily.csv.gz, coords: [x, y], response: pm10, time: date}
warp: {space: []}
model: {defaults: keep, transform: log}
