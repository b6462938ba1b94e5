# London's curve from its three files, in their folder. Prints the risk at 24 C, and the seconds that terra took.
suppressMessages({library(dlnm); library(gnm); library(splines)})
rows <- read.csv("deaths.csv.gz")

start <- Sys.time()
terra::projNetwork(FALSE)
grid <- terra::rast("tmean.nc")
areas <- terra::vect("areas.geojson")
# Both are on the British grid, so nothing need be projected.
terra::crs(areas) <- terra::crs(grid)
# The overlaps are found once, and serve every day.
overlaps <- terra::cells(grid, areas, exact = TRUE)
weighted <- terra::values(grid)[overlaps[, "cell"], ] * overlaps[, "weights"]
means <- rowsum(weighted, overlaps[, "ID"]) / c(rowsum(overlaps[, "weights"], overlaps[, "ID"]))
days <- format(terra::time(grid), "%Y-%m-%d")
rows$tmean <- means[cbind(match(rows$MSOA11CD, areas$MSOA11CD), match(rows$date, days))]
averaging <- as.numeric(Sys.time() - start, units = "secs")

heat <- crossbasis(rows$tmean, lag = 3, group = paste(rows$MSOA11CD, rows$year), arglag = list(knots = 1),
                   argvar = list(knots = c(18.273, 22.917), Boundary.knots = c(8.552, 27.176)))
rows$stratum <- factor(paste(rows$MSOA11CD, rows$year, rows$month))
fit <- gnm(deaths ~ heat + ns(doy, df = 3):factor(year) + factor(dow), eliminate = stratum, data = rows,
           family = quasipoisson, subset = ave(deaths, stratum) > 0)
cat(crosspred(heat, fit, at = 24, cen = 16)$allRRfit, averaging)
