# Writes mgcv_fits.json from simulate.waves(), given as a CSV file: Rscript mgcv_fits.R waves.csv > mgcv_fits.json
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
d$id <- factor(d$id)
x <- seq(0.02, 0.98, length.out = 9)
new <- data.frame(x = x, z = 1, hour = 24 * x, arm = rep(c("a", "b", "b"), 3), id = d$id[1])
cases <- list(
  gaussian = list(y ~ s(x, bs = "ps", k = 20), gaussian),
  poisson = list(count ~ s(x, bs = "ps", k = 20), poisson),
  binomial = list(yes ~ s(x, bs = "ps", k = 20), binomial),
  factor = list(armed ~ arm + s(x, by = arm, bs = "ps", k = 20), gaussian),
  number = list(varying ~ s(x, by = z, bs = "ps", k = 20), gaussian),
  two = list(I(y + daily) ~ s(x, bs = "ps", k = 8) + s(hour, bs = "cp", k = 20), gaussian)
)
numbers <- function(values) sprintf("[%s]", paste(signif(values, 5), collapse = ", "))
lines <- sapply(names(cases), function(name) {
  fit <- gam(update(cases[[name]][[1]], . ~ . + s(id, bs = "re")), cases[[name]][[2]], d, method = "REML")
  found <- predict(fit, new, exclude = "s(id)", se.fit = TRUE)
  edf <- head(summary(fit)$edf, -1)
  sprintf(' "%s": {"link": %s,\n  "se": %s,\n  "edf": %s}', name, numbers(found$fit), numbers(found$se.fit), numbers(edf))
})
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
