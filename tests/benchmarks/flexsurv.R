# Fit a Weibull to each transition's stays with flexsurv, as its multi-state vignette does.
# Prints the median seconds of all the fits, -2 log-likelihood, and flexsurv's version.
suppressMessages(library(flexsurv))
stays <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() {
  lapply(list(c(1, 2), c(1, 3), c(2, 3)), function(move) {
    flexsurvreg(Surv(length, to == move[2]) ~ over40, data = stays[stays$from == move[1], ],
                dist = "weibullPH")
  })
}
deviance <- -2 * sum(sapply(fit(), logLik))
seconds <- replicate(5, system.time(fit())[["elapsed"]])
cat(median(seconds), deviance, format(packageVersion("flexsurv")), "\n")
