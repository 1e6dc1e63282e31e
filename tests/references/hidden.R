# msm's fits of hidden states and phases: reference/hidden.json.

PROGRESSIVE <- c("1->2", "1->4", "2->3", "2->4", "3->4")
CAV_RATES <- at_pairs(PROGRESSIVE, c(0.148, 0.0171, 0.202, 0.081, 0.126))
CAV_ERRORS <- c("1 as 2", "2 as 1", "2 as 3", "3 as 2")
CAV_MISREAD <- rbind(cbind(at_pairs(CAV_ERRORS, 0.1), 0), 0)
CAV_MODEL <- list(subject = "PTNUM", transitions = PROGRESSIVE, death = 4,
                  misclassification = c("1<->2", "2<->3"))
ILLNESS_DEATH <- c("1->2", "1->3", "2->3")

# `at` has a point at which the likelihoods are compared without a fit. It is msm's maximum.
hidden_case <- function(table, formula, model, fit, names, ...) {
  expect <- estimates(fit, names)
  new_case(table, formula, model, "msm", expect = expect, at = expect[c("minus2ll", "params")], ...)
}

# Give subjects who do not die: viterbi.msm reads an exact death as "dead by then".
decoding <- function(fit, subjects) {
  paths <- viterbi.msm(fit)
  lapply(setNames(nm = subjects), function(id) {
    own <- paths$subject == id
    list(viterbi = paths$fitted[own], smoothed = paths$pstate[own, ])
  })
}

# `more` names the parameters that follow the rates' intercepts, and `...` goes to msm.
misclassified_cav <- function(ours, more, ..., table = "cav.csv", scales = 1, decoded = NULL) {
  names <- c(named(PROGRESSIVE), more)
  fit <- fit_msm(state ~ years, read_table(table), rep_len(scales, length(names)),
                 subject = quote(PTNUM), qmatrix = CAV_RATES, ematrix = CAV_MISREAD,
                 deathexact = 4, ...)
  case <- hidden_case(table, state ~ years, modifyList(CAV_MODEL, ours), fit, names)
  if (length(decoded)) case$decoding <- decoding(fit, decoded)
  case
}

hidden_cases <- list(
  cav_misc = function() {
    misclassified_cav(list(true_state = "firstobs"), named(CAV_ERRORS), obstrue = quote(firstobs),
                      decoded = c("100287", "100422"))
  },
  cav_misc_first_recorded = function() {
    misclassified_cav(list(initial = list("1" = 1)), named(CAV_ERRORS))
  },
  # No woman is misread from 1 as 2. That effect is held far down, and the rest are fitted.
  cav_misc_sex = function() {
    boundary <- c("1 as 2:sex" = -25)
    by_sex <- as.list(setNames(rep("sex", 4), sub(" as ", "->", CAV_ERRORS)))
    case <- misclassified_cav(
      list(true_state = "firstobs", misclassification = by_sex),
      c(named(CAV_ERRORS), named(CAV_ERRORS[-1], "sex")), obstrue = quote(firstobs),
      misccovariates = ~ sex, misccovinits = list(sex = c(unname(boundary), 0, 0, 0)),
      fixedpars = 10
    )
    case$at$params <- c(case$at$params, boundary)
    case$expect$k_free <- length(case$at$params)
    case$expect$boundary <- list(names(boundary))
    case
  },
  cav_misc_hazard_covariates = function() {
    covariates <- c("years", "dage")
    misclassified_cav(
      list(true_state = "firstobs", covariates = "years + dage"),
      c(named(PROGRESSIVE, covariates), named(CAV_ERRORS)), obstrue = quote(firstobs),
      covariates = ~ years + dage, scales = c(rep(1, 5), scales_of(cav, covariates, 5), rep(1, 4))
    )
  },
  cav_misc_initial = function() {
    misclassified_cav(list(initial = "estimate"), named(c(CAV_ERRORS, "initial 2", "initial 3")),
                      table = "cav_angiograms.csv",
                      initprobs = c(0.8, 0.15, 0.05, 0), est.initprobs = TRUE)
  },
  # Its maximum is degenerate, so only the likelihood at the starting values is compared.
  cav_misc_censored_known = function() {
    table <- "cav_censored_known.csv"
    fit <- msm(state ~ years, PTNUM, data = read_table(table), qmatrix = CAV_RATES,
               ematrix = CAV_MISREAD, deathexact = 4, obstrue = known,
               censor = c(23, 99), censor.states = list(2:3, 1:3), fixedpars = TRUE)
    rates <- t(CAV_RATES)[t(CAV_RATES) > 0]
    odds <- 0.1 / c(0.9, 0.8, 0.8, 0.9)
    params <- setNames(log(c(rates, odds)), named(c(PROGRESSIVE, CAV_ERRORS)))
    model <- c(CAV_MODEL, list(censored = list("23" = 2:3, "99" = 1:3), true_state = "known"))
    new_case(table, state ~ years, model, "msm", expect = list(k_free = length(params)),
             at = list(minus2ll = fit$minus2loglik, params = params))
  },
  aneur_misc = function() {
    moves <- c("1->2", "2->3", "3->4")
    errors <- c(CAV_ERRORS, "3 as 4", "4 as 3")
    data <- transform(read_table("aneur.csv"), first = as.integer(is_first(ptnum)))
    fit <- fit_msm(state ~ age, data, rep(1, 9), subject = quote(ptnum), obstrue = quote(first),
                   qmatrix = at_pairs(moves, c(0.05, 0.15, 0.3)), ematrix = at_pairs(errors, 0.1))
    model <- list(subject = "ptnum", transitions = moves, true_state = "first",
                  misclassification = c("1<->2", "2<->3", "3<->4"))
    hidden_case("aneur.csv", state ~ age, model, fit, named(c(moves, errors)))
  },
  fev_gaussian = function() {
    data <- transform(read_table("fev.csv"), fev = ifelse(state == 3, 999, fev))
    fit <- fit_msm(fev ~ days, data, c(1, 1, 1, 10, 1, 10, 1, 10, 10), subject = quote(ptnum),
                   qmatrix = at_pairs(ILLNESS_DEATH, exp(c(-6, -9, -6))), deathexact = 3,
                   hmodel = list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999)),
                   hcovariates = list(~ acute, ~ acute, NULL), hcovinits = list(-8, -8, NULL))
    model <- list(subject = "ptnum", transitions = ILLNESS_DEATH, death = 3,
                  censored = list("99" = 1:2), initial = list("1" = 1),
                  outcomes = list(fev = list(family = "gaussian", formula = "acute")))
    gaussian <- c("Intercept", "log_sd")
    names <- c(named(ILLNESS_DEATH), named("fev|1", gaussian), named("fev|2", gaussian),
               named(c("fev|1", "fev|2"), "acute"))
    hidden_case("fev.csv", state ~ days, model, fit, names,
                decoding = decoding(fit, c("176", "141")))
  },
  # In msm, the recorded state is one more outcome, which tells the living from the dead.
  pbc_three_outcomes = function() {
    data <- read_table("pbcseq_markers.csv")
    data$seen <- as.matrix(data[c("state", "log_bili", "albumin", "hepato")])
    data$scheme <- ifelse(data$state == 3, 3, 1)
    outcomes <- list(
      hmmMV(hmmIdent(99), hmmNorm(-0.2, 0.5), hmmNorm(3.6, 0.4), hmmBinom(1, 0.3)),
      hmmMV(hmmIdent(99), hmmNorm(1.6, 0.9), hmmNorm(3.1, 0.5), hmmBinom(1, 0.7)),
      hmmMV(hmmIdent(3), hmmIdent(0), hmmIdent(0), hmmIdent(0))
    )
    fit <- fit_msm(seen ~ years, data, rep(1, 14), subject = quote(id), obstype = quote(scheme),
                   qmatrix = at_pairs(ILLNESS_DEATH, c(0.07, 0.005, 0.15)), hmodel = outcomes,
                   initprobs = c(0.6, 0.4, 0), est.initprobs = TRUE)
    gaussian <- list(family = "gaussian", formula = "1")
    model <- list(subject = "id", transitions = ILLNESS_DEATH, death = 3,
                  censored = list("99" = 1:2), initial = "estimate",
                  outcomes = list(log_bili = gaussian, albumin = gaussian,
                                  hepato = list(family = "binomial", trials = 1, formula = "1")))
    each <- c("log_bili|%d:Intercept", "log_bili|%d:log_sd", "albumin|%d:Intercept",
              "albumin|%d:log_sd", "hepato|%d:Intercept")
    names <- c(named(ILLNESS_DEATH), sprintf(each, 1), sprintf(each, 2), named("initial 2"))
    hidden_case("pbcseq_markers.csv", state ~ years, model, fit, names)
  },
  epil_poisson = function() {
    moves <- c("1->2", "2->1")
    fit <- fit_msm(seizures ~ weeks, read_table("epil.csv"), rep(1, 7), subject = quote(id),
                   qmatrix = at_pairs(moves, 0.1), hmodel = list(hmmPois(4), hmmPois(10)),
                   hcovariates = list(~ lbase, ~ lbase), hcovinits = list(1, 1),
                   initprobs = c(0.5, 0.5), est.initprobs = TRUE)
    model <- list(subject = "id", transitions = moves, censored = list("99" = 1:2),
                  outcomes = list(seizures = list(family = "poisson", formula = "lbase")),
                  initial = "estimate")
    names <- c(named(moves), named(c("seizures|1", "seizures|2"), c("Intercept", "lbase")),
               named("initial 2"))
    hidden_case("epil.csv", state ~ weeks, model, fit, names)
  },
  # Short steps keep msm from the lower maximum at which the first phase is instantaneous.
  psor_phases = function() {
    moves <- c("1->2", "2->3", "3->4")
    fit <- fit_msm(state ~ months, read_table("psor.csv"), rep(0.2, 5), subject = quote(ptnum),
                   qmatrix = at_pairs(moves, 0.1), phase.states = 1,
                   phase.inits = list(list(trans = 0.3, exit = rbind(c(0.2, 0.05)))))
    model <- list(subject = "ptnum", transitions = moves, phases = list("1" = 2))
    names <- named(c("1[1]->1[2]", "1[1]->2", "1[2]->2", moves[-1]))
    phases <- qmatrix.msm(fit, ci = "none")[1:2, 1:2]
    still_in_1 <- function(time) sum(pmatrix.msm(fit, time)[1, 1:2])
    hidden_case("psor.csv", state ~ months, model, fit, names, predictions = list(
      mean_stay_in_1 = sum(solve(-phases)[1, ]),
      still_in_1_after_1_2_5_10 = sapply(c(1, 2, 5, 10), still_in_1)
    ))
  }
)
