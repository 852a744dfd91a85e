# Daily wind speeds in Ireland as an r-Pareto process. `deepspat sweep` fits each risk.
data:
  path: ${DEEPSPAT_DATA}/irish_wind.csv.gz
  coords: [lon, lat]
  response: wind
  time: date
  geographic: true
model:
  type: r_pareto
  margins: gpd
  risk: sum
sweep:
  model.risk: [max, sum, site]
