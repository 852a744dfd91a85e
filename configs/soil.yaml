# Lognormal kriging of concentrations with a detection limit.
data: {path: ../data/soil.csv, coords: [x, y], response: lead}
warp: {space: []}
model: {transform: log, variance: constant}
