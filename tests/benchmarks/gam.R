# Fit a tensor of two covariates to exponential survival times with mgcv's gam.
# Prints the median seconds of a fit, its edf, and mgcv's version.
suppressMessages(library(mgcv))
patients <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() {
  gam(death ~ te(age, lognodes, bs = "ps", k = 6, np = FALSE) + offset(log(years)),
      family = poisson, data = patients, method = "REML")
}
edf <- sum(fit()$edf)
seconds <- replicate(5, system.time(fit())[["elapsed"]])
cat(median(seconds), edf, format(packageVersion("mgcv")), "\n")
