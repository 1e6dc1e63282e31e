# Fit one model with R's msm. Prints seconds, peak MiB, -2 log-likelihood, and convergence.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
ladder <- function(size) 1 * (abs(outer(1:size, 1:size, "-")) == 1)

fit_five_states <- function() {
  allowed <- rbind(cbind(ladder(4), 1), 0)
  # By row, the moves are 12 15 21 23 25 32 34 35 43 45. The fixed effects stay at zero.
  msm(state ~ t, id, data = data, qmatrix = allowed, gen.inits = TRUE, deathexact = 5,
      covariates = ~ t + sex + educ,
      constraint = list(t = c(1, 2, 3, 4, 2, 3, 5, 2, 3, 2),
                        sex = c(1, 2, 3, 4, 2, 3, 5, 2, 3, 2),
                        educ = c(1, 2, 2, 3, 2, 2, 4, 2, 2, 2)),
      fixedpars = c(18, 22), control = list(fnscale = 2 * nrow(data), maxit = 10000))
}

fit_self_rated_health <- function() {
  msm(state ~ time, id, data = data, qmatrix = ladder(5), gen.inits = TRUE,
      covariates = ~ age + female, control = list(fnscale = 2 * nrow(data), maxit = 10000))
}

# The calls of reference/hidden.json, with the settings that reach the maximum.
careful <- list(fnscale = 4000, maxit = 10000)
misclassified <- function(...) {
  rates <- rbind(c(0, 0.148, 0, 0.0171), c(0, 0, 0.202, 0.081), c(0, 0, 0, 0.126), 0)
  errors <- 0.1 * rbind(cbind(ladder(3), 0), 0)
  eval(substitute(msm(state ~ years, PTNUM, data = data, qmatrix = rates, ematrix = errors,
                      deathexact = 4, ...)))
}
cav_misc <- function() misclassified(obstrue = firstobs)
cav_misc_first_recorded <- function() misclassified()
cav_misc_sex <- function() misclassified(obstrue = firstobs, misccovariates = ~ sex)
cav_misc_hazard_covariates <- function() {
  misclassified(obstrue = firstobs, covariates = ~ years + dage)
}
cav_misc_initial <- function() {
  misclassified(initprobs = c(0.8, 0.15, 0.05, 0), est.initprobs = TRUE, method = "BFGS",
                control = careful)
}
psor_phases <- function() {
  msm(state ~ months, ptnum, data = data, qmatrix = 0.1 * (ladder(4) * upper.tri(ladder(4))),
      phase.states = 1, method = "Nelder-Mead", control = list(fnscale = 1200, maxit = 10000))
}

seconds <- system.time(fit <- suppressWarnings(get(arguments[1])()))[["elapsed"]]
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NA"
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1024
cat(seconds, if (is.na(peak)) "nan" else peak, format(fit$minus2loglik, digits = 12),
    fit$opt$convergence, as.character(packageVersion("msm")), "\n")
