# msm's fits of states that are seen without error: reference/cases.json.

CAV <- c("1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4")

# Fit `covariates` on every move. `ours` has further keywords of ours, and `...` those of msm.
observed <- function(table, formula, subject, moves, covariates = NULL, ours = NULL, ...,
                     rate = 0.1, scales = NULL, amend = function(case, fit) case) {
  data <- read_table(table)
  terms <- if (length(covariates)) reformulate(covariates)
  if (is.null(scales)) {
    scales <- c(rep(1, length(moves)), scales_of(data, covariates, length(moves)))
  }
  fit <- fit_msm(formula, data, scales, subject = as.name(subject),
                 qmatrix = at_pairs(moves, rate), covariates = terms, ...)
  model <- c(list(subject = subject, transitions = moves), ours)
  if (length(covariates)) model$covariates <- paste(covariates, collapse = " + ")
  names <- named(moves, c("Intercept", covariates))
  expect <- estimates(fit, names, seq_along(names))
  amend(new_case(table, formula, model, "msm", expect = expect), fit)
}

on_cav <- function(covariates = NULL, ours = NULL, ..., table = "cav.csv") {
  observed(table, state ~ years, "PTNUM", CAV, covariates, c(list(death = 4), ours),
           deathexact = 4, ...)
}

with_predictions <- function(case, fit) {
  living <- 1:3
  plain <- function(x) unname(unclass(x))
  years_from <- function(state) totlos.msm(fit, state, tot = 10)[living]
  case$predictions <- list(
    transition_probabilities_0_10 = plain(pmatrix.msm(fit, 10)),
    life_expectancy_0_10 = plain(t(sapply(living, years_from))),
    sojourn_time = sojourn.msm(fit)$estimates,
    next_state = plain(pnext.msm(fit, ci = "none")$estimates[living, ]),
    first_passage_probability_0_10 = plain(ppass.msm(fit, tot = 10)),
    mean_first_passage_to_4 = plain(efpt.msm(fit, tostate = 4)[living]),
    expected_visits_from_1_0_10 = plain(envisits.msm(fit, 1, tot = 10))
  )
  case
}

observed_cases <- list(
  cav_constant = function() on_cav(amend = with_predictions),
  cav_death_not_exact = function() observed("cav.csv", state ~ years, "PTNUM", CAV),
  cav_raw_age = function() on_cav("age"),
  cav_three_covariates = function() on_cav(c("years", "dage", "sex")),
  cav_censored = function() {
    on_cav("dage", list(censored = list("23" = 2:3, "99" = 1:3)), table = "cav_censored.csv",
           censor = c(23, 99), censor.states = list(2:3, 1:3))
  },
  # One effect goes to minus infinity, so only the likelihood is compared.
  cav_sex_boundary = function() {
    case <- on_cav("sex", reltol = 1e-10)
    case$expect <- c(case$expect[c("minus2ll", "k_free")], list(unidentified = list("2->4:sex")))
    case
  },
  # Some rates go to zero, and msm stops short of that, so its value is a bound.
  cav_piecewise = function() {
    fit <- fit_msm(state ~ years, read_table("cav.csv"), rep(1, 21), subject = quote(PTNUM),
                   qmatrix = at_pairs(CAV, 0.1), deathexact = 4, pci = c(5, 10), hessian = FALSE,
                   reltol = 1e-10)
    model <- list(subject = "PTNUM", transitions = CAV, death = 4,
                  covariates = "piecewise(years, knots=[5, 10])")
    expect <- list(minus2ll_at_most = fit$minus2loglik, k_free = length(fit$opt$par))
    new_case("cav.csv", state ~ years, model, "msm", expect = expect)
  },
  psor_shared = function() {
    moves <- c("1->2", "2->3", "3->4")
    shared <- list(hieffusn = list(moves), ollwsdrt = list(moves[1:2]))
    observed("psor.csv", state ~ months, "ptnum", moves, c("ollwsdrt", "hieffusn"),
             list(shared = shared, missing = "drop"), scales = rep(1, 6),
             constraint = list(hieffusn = c(1, 1, 1), ollwsdrt = c(1, 1, 2)))
  },
  bos_exact_times = function() {
    moves <- c("1->2", "1->5", "2->3", "2->5", "3->4", "3->5", "4->5")
    observed("bos.csv", state ~ time, "ptnum", moves, ours = list(observation = "exact"),
             exacttimes = TRUE, rate = 0.01)
  },
  pbc_two_deaths = function() {
    moves <- c("1->2", "1->5", "2->1", "2->3", "2->4", "2->5", "3->2", "3->4", "3->5")
    observed("pbcseq_bilirubin.csv", state ~ time, "id", moves,
             ours = list(death = 4:5, censored = list("99" = 1:3)),
             deathexact = 4:5, censor = 99, censor.states = 1:3, use.deriv = FALSE)
  }
)
