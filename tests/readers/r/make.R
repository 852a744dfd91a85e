# Writes the files in this folder, which only R can: Rscript make.R
library(sp)
library(sf)

sites <- data.frame(x = 5e5 + c(0, 30, 90), y = 54e5 + c(10, 70, 20), z = c(1.5, 2.5, 4))

points <- sites
coordinates(points) <- ~ x + y
saveRDS(points, "sp_no_crs.rds")
proj4string(points) <- CRS("EPSG:32632")
saveRDS(points, "sp.rds")

features <- st_as_sf(sites, coords = c("x", "y"), crs = 32632)
saveRDS(features, "sf.rds")
saveRDS(st_buffer(features, 5, nQuadSegs = 1), "sf_polygons.rds")
saveRDS(as(st_buffer(features, 5, nQuadSegs = 1), "Spatial"), "sp_polygons.rds")

cells <- expand.grid(x = 1:2, y = 1:2)
cells$z <- 1:4
gridded(cells) <- ~ x + y
saveRDS(cells, "sp_pixels.rds")

notes <- data.frame(code = 1:2)
heights <- matrix(1:4, 2)
save(notes, points, sites, file = "several.rda")
save(heights, file = "matrix.rda")
