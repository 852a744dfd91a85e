# The R packages' part of make_peer_values.py. Usage: Rscript make_peer_values.R FOLDER

set.seed(1)
save_as <- function(name, values) {
  path <- file.path(commandArgs(TRUE), paste0(name, ".json"))
  jsonlite::write_json(values, path, digits = I(15), auto_unbox = TRUE, dataframe = "columns")
}
source_of <- function(package, what) paste(package, packageVersion(package), what)
uniform <- function(count, top) round(runif(count, 0, top), 3)

# Kriging and REML. The trend is an intercept and elev.
places <- function(count) {
  data.frame(lon = uniform(count, 12), lat = uniform(count, 8), elev = uniform(count, 5))
}
train <- places(150)
new <- places(12)
covariance <- 4 * exp(-as.matrix(dist(train[1:2])) / 2) + diag(150)
train$temp <- round(25 - 5 * train$elev + drop(rnorm(150) %*% chol(covariance)), 3)
kriged <- function(...) {
  model <- gstat::vgm(psill = 4, range = 1.5, nugget = 0.3, ...)
  result <- gstat::krige(temp ~ elev, ~ lon + lat, train, new, model, debug.level = 0)
  list(mean = result$var1.pred, observation_variance = result$var1.var)
}
reml <- nlme::gls(temp ~ elev, train, nlme::corExp(c(2, 0.2), ~ lon + lat, nugget = TRUE))
correlation <- coef(reml$modelStruct$corStruct, unconstrained = FALSE)
save_as("gaussian", list(
  train = train,
  new = new,
  universal_kriging = list(
    source = source_of("gstat", "krige, with variance 4, range 1.5 and nugget 0.3"),
    exponential = kriged(model = "Exp"),
    matern_smoothness_1.3 = kriged(model = "Mat", kappa = 1.3)
  ),
  reml_fit = list(
    source = source_of("nlme", "gls, plus log|X'X| / 2 in the likelihood"),
    variance = reml$sigma^2 * (1 - correlation[["nugget"]]),
    range = correlation[["range"]],
    nugget = reml$sigma^2 * correlation[["nugget"]],
    beta = unname(coef(reml)),
    beta_se = unname(sqrt(diag(vcov(reml)))),
    log_restricted_likelihood =
      c(logLik(reml)) + c(determinant(crossprod(cbind(1, train$elev)))$modulus) / 2
  )
))

# Brown-Resnick maxima, with the semivariogram (h / range)^smoothness. Rows are years.
coords <- cbind(u = uniform(15, 10), v = uniform(15, 10))
frechet <- SpatialExtremes::rmaxstab(100, coords, "brown", range = 3, smooth = 0.8)
raw <- round(sweep(4 * (frechet^0.1 - 1) / 0.1, 2, 90 + coords %*% c(0.5, -0.3), "+"), 2)
by_rank <- -1 / log(apply(raw, 2, rank) / 101)
pairwise <- SpatialExtremes::fitmaxstab(by_rank, coords, "brown", control = list(reltol = 1e-12))
pdf(NULL)
madogram <- SpatialExtremes::fmadogram(raw, coords)
precisely <- list(reltol = 1e-14, maxit = 10000)
gev <- evd::fgev(raw[, 1], control = precisely)
trend <- evd::fgev(raw[, 1], nsloc = (0:99) / 100, control = precisely)
surfaces <- SpatialExtremes::fitspatgev(
  raw, coords, y ~ u + v, y ~ u + v, y ~ 1, method = "BFGS", control = precisely
)
save_as("max_stable", list(
  coords = unname(coords),
  raw = raw,
  pairwise_fit = list(
    source = source_of("SpatialExtremes", "fitmaxstab, with margins by rank / 101"),
    range = pairwise$param[["range"]],
    smoothness = pairwise$param[["smooth"]],
    standard_errors = unname(pairwise$std.err),
    log_pairwise_likelihood = pairwise$logLik
  ),
  madogram = list(
    source = source_of("SpatialExtremes", "fmadogram"),
    extremal_coefficient = madogram[, "ext.coeff"]
  ),
  gev_site_0 = list(
    source = source_of("evd", "fgev"),
    location = gev$estimate[["loc"]],
    scale = gev$estimate[["scale"]],
    shape = gev$estimate[["shape"]],
    deviance = gev$deviance,
    deviance_with_a_trend = trend$deviance
  ),
  surfaces = list(
    source = source_of("SpatialExtremes", "fitspatgev, location and scale linear in u and v"),
    log_likelihood = surfaces$logLik,
    estimates = setNames(
      as.list(surfaces$fitted.values[c(2, 3, 5, 6, 7)]),
      c("location.u", "location.v", "scale.u", "scale.v", "shape")
    )
  )
))

# The tail above the 95% quantile.
values <- round(rweibull(2000, 2.2, 12), 2)
threshold <- unname(quantile(values, 0.95))
tail <- evd::fpot(values, threshold, control = precisely)
save_as("r_pareto", list(gpd = c(
  list(source = source_of("evd", "fpot"), values = values, threshold = threshold),
  as.list(tail$estimate)
)))
