# Simulates stations and sites, then fits with nlme::gls and Kriges with gstat.
# Run in this folder: Rscript reference.R. The tests read the CSV files that it writes.
library(nlme)
library(gstat)
set.seed(20240101)

n <- 90
stations <- data.frame(x = runif(n, 0, 100), y = runif(n, 0, 100), elevation = rnorm(n))
sites <- data.frame(x = runif(12, 0, 100), y = runif(12, 0, 100), elevation = rnorm(12))
truth <- 3 * exp(-as.matrix(dist(stations[c("x", "y")])) / 20) + diag(0.6, n)
stations$rain <- 10 + 0.8 * stations$elevation + drop(t(chol(truth)) %*% rnorm(n))
stations <- round(stations, 6)
sites <- round(sites, 6)

structures <- list(exponential = corExp, gaussian = corGaus, spherical = corSpher)
cases <- rbind(
  expand.grid(family = names(structures), method = c("ML", "REML"), trend = c("1", "elevation"),
              with_nugget = TRUE, stringsAsFactors = FALSE),
  expand.grid(family = "exponential", method = c("ML", "REML"), trend = c("1", "elevation"),
              with_nugget = FALSE, stringsAsFactors = FALSE)
)
fits <- do.call(rbind, lapply(seq_len(nrow(cases)), function(i) {
  case <- cases[i, ]
  # The spherical likelihood has several maxima, so keep the best of several starts.
  tries <- lapply(c(10, 20, 30, 45, 60, 80), function(start) {
    value <- if (case$with_nugget) c(start, 0.2) else start
    correlation <- structures[[case$family]](value, form = ~ x + y, nugget = case$with_nugget)
    gls(reformulate(case$trend, "rain"), stations, correlation = correlation, method = case$method)
  })
  fit <- tries[[which.max(sapply(tries, logLik))]]
  shape <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  share <- if (case$with_nugget) shape[["nugget"]] else 0
  data.frame(case, sill = fit$sigma^2 * (1 - share), range = shape[["range"]], nugget = fit$sigma^2 * share,
             mean = coef(fit)[[1]], loglik = as.numeric(logLik(fit)))
}))

# "Err" is variance at the gauge, which gstat leaves out of its predictions, as we do.
models <- list(
  exponential = vgm(3, "Exp", 20, Err = 0.6),
  gaussian = vgm(3, "Gau", 20, Err = 0.6),
  spherical = vgm(3, "Sph", 20, Err = 0.6),
  matern = vgm(3, "Mat", 20, kappa = 1.3, Err = 0.6),
  anisotropic = vgm(3, "Exp", 20, anis = c(30, 0.4), Err = 0.6)
)
kriged <- do.call(rbind, lapply(names(models), function(name) {
  do.call(rbind, lapply(c("1", "elevation"), function(trend) {
    result <- krige(reformulate(trend, "rain"), ~ x + y, stations, sites, model = models[[name]], debug.level = 0)
    data.frame(model = name, trend = trend, mean = result$var1.pred, variance = result$var1.var)
  }))
}))

# Ninety stations leave a variogram with no sill to fit, so this comparison has more.
dense <- data.frame(x = runif(400, 0, 100), y = runif(400, 0, 100))
truth <- 3 * exp(-as.matrix(dist(dense)) / 8) + diag(0.6, 400)
dense$rain <- drop(t(chol(truth)) %*% rnorm(400))
dense <- round(dense, 4)
empirical <- variogram(rain ~ 1, ~ x + y, dense, cutoff = 45, width = 3)
fitted <- fit.variogram(empirical, vgm(3, "Exp", 20, 0.6))
binned_fit <- data.frame(nugget = fitted$psill[1], sill = fitted$psill[2], range = fitted$range[2])

tables <- list(stations = stations, dense_stations = dense, sites = sites, gls = fits, kriging = kriged,
               variogram = empirical[c("np", "dist", "gamma")], variogram_fit = binned_fit)
for (name in names(tables)) write.csv(tables[[name]], paste0(name, ".csv"), row.names = FALSE)
