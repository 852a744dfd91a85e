# Makes data/daily.csv.gz: two years of daily particulates, in micrograms to the cubic metre.
data: {path: ../../data/daily.csv.gz, coords: [x, y], response: pm10, time: date}
model: {transform: log, components: [lasting, common, seasonal, field, local], period: 365.25}
simulate:
  sites: 16
  bounds: [[0, 200], [0, 150]]
  parameters:
    beta.intercept: 3.1
    variance: 0.1
    range: 60
    smoothness: 1
    time_range: 1.5
    nugget: 0.01
    lasting_variance: 0.08
    lasting_range: 200
    site_variance: 0.002
    common_variance: 0.08
    common_time_range: 4
    local_variance: 0.02
    local_time_range: 8
    cycle_variance: 0.06
    seasonal_variance: 0.01
    seasonal_range: 200
    seasonal_site_variance: 0.0001
