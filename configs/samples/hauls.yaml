# Makes data/hauls.csv: catches in kg per km2. scripts/make_samples.py keeps a quarter of the sites
# in each year, and writes the survey's cells to data/survey_grid.csv.
data: {path: ../../data/hauls.csv, coords: [x, y], response: density, time: year}
model: {family: tweedie}
simulate:
  sites: 320
  bounds: [[0, 80], [0, 60]]
  times: [2021, 2022, 2023, 2024]
  parameters:
    {beta.intercept: 3, variance: 1.5, range: 8, smoothness: 1.5, time_range: 6, dispersion: 6, power: 1.5}
