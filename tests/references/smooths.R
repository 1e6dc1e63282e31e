# Fits by mgcv and survival, where every move is timed: reference/smooths.json.

# A constant hazard has the likelihood of a Poisson count, with the log of the time as its offset.
poisson_fit <- function(table, terms) {
  ends <- subset(read_table(table), time > 0)
  if ("patient" %in% names(ends)) ends$patient <- factor(ends$patient)
  gam(update(terms, I(state - 1) ~ . + offset(log(time))), poisson, ends, method = "REML")
}

smooth_case <- function(table, terms, ...) {
  model <- list(subject = "id", observation = "exact", transitions = list("1->2" = terms))
  options <- list(smoothing = "reml", cov_type = "oim")
  new_case(table, state ~ time, model, "mgcv", fit = options, ...)
}

smooth_cases <- list(
  retinopathy_random = function() {
    fit <- poisson_fit("retinopathy.csv", ~ trt + s(patient, bs = "re"))
    names <- named("1->2", c("Intercept", "trt"))
    capture.output(spread <- gam.vcomp(fit))
    smooth_case(
      "retinopathy.csv", "trt + random(patient)",
      expect = list(params = setNames(coef(fit)[1:2], names),
                    bse = setNames(sqrt(diag(vcov(fit)))[1:2], names)),
      random = setNames(spread[1, ], c("sd", "lower", "upper"))
    )
  },
  # mgcv's knots reach 0.1% further than ours.
  rotterdam_tensor = function() {
    fit <- poisson_fit("rotterdam_death.csv", ~ te(age, lognodes, bs = "ps", k = 6, np = FALSE))
    at <- expand.grid(age = c(40, 55, 70), lognodes = c(0, 1, 2.5))
    found <- predict(fit, cbind(at, time = 1), se.fit = TRUE)
    smooth_case("rotterdam_death.csv", "tensor(age, lognodes, k=6)", log_hazard = list(
      at = as.list(at), estimate = as.vector(found$fit), se = as.vector(found$se.fit)
    ))
  },
  ebmt3_occupancy = function() {
    rows <- read_table("ebmt3.csv")
    before <- rows[!is_last(rows$id), ]
    after <- rows[!is_first(rows$id), ]
    event <- factor(ifelse(after$state == before$state, 0, after$state), c(0, 2, 3))
    times <- c(0.1, 1, 5)
    found <- summary(survfit(Surv(before$time, after$time, event) ~ 1, id = after$id), times)
    list(data = "ebmt3.csv", source = source_of("survival"), time = times,
         estimate = found$pstate, se = found$std.err)
  }
)
