# Fit three P-spline hazards to exactly timed stays with mgcv's bam, on 30 Poisson cells.
# Prints the median seconds of the fits alone, their total edf, and mgcv's version.
suppressMessages({library(mgcv); library(survival)})
stays <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
cuts <- unique(quantile(stays$stop, 1:29 / 30))
cells <- lapply(list(c(1, 2), c(1, 3), c(2, 3)), function(move) {
  own <- transform(stays[stays$from == move[1], ], moved = to == move[2])
  transform(survSplit(Surv(start, stop, moved) ~ ., own, cut = cuts), t = (start + stop) / 2)
})
fit <- function(data) {
  bam(moved ~ s(t, bs = "ps", k = 10) + dissub + age + drmatch + tcd + offset(log(stop - start)),
      family = poisson, data = data, discrete = TRUE)
}
fits <- lapply(cells, fit)
seconds <- replicate(5, system.time(lapply(cells, fit))[["elapsed"]])
cat(median(seconds), sum(sapply(fits, function(f) sum(f$edf))), format(packageVersion("mgcv")), "\n")
