# Transition probabilities of a clock-reset Weibull model at 20 times, by flexsurv's simulation.
# Prints the seconds for the estimate and for each draw, P(1, 3) at 5 years, and flexsurv's version.
suppressMessages(library(flexsurv))
given <- commandArgs(trailingOnly = TRUE)
draws <- as.integer(given[1])
stays <- read.csv(given[2])
fits <- lapply(list(c(1, 2), c(1, 3), c(2, 3)), function(move) {
  flexsurvreg(Surv(length, to == move[2]) ~ over40, data = stays[stays$from == move[1], ],
              dist = "weibullPH")
})
moves <- rbind(c(NA, 1, 2), c(NA, NA, 3), c(NA, NA, NA))
predict <- function(...) {
  pmatrix.simfs(fits, moves, t = seq(0.25, 5, 0.25), newdata = data.frame(over40 = 1), ...)
}
set.seed(1)
p <- predict()
once <- system.time(predict())[["elapsed"]]
whole <- system.time(predict(ci = TRUE, B = draws))[["elapsed"]]
cat(once, (whole - once) / draws, p[1, 3, 20], format(packageVersion("flexsurv")), "\n")
