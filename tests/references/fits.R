# Taking msm to its maximum, and writing what it finds under our names.

source_of <- function(package) paste("R", package, packageVersion(package))

# A matrix with `values` at pairs such as "1->2" or "1 as 2". List them by row, as msm orders them.
at_pairs <- function(pairs, values) {
  places <- t(sapply(strsplit(pairs, "->| as "), as.integer))
  found <- matrix(0, max(places), max(places))
  found[places] <- values
  found
}

# Our names for the parameters of predictors, in msm's order: term by term.
named <- function(predictors, terms = "Intercept") {
  as.vector(outer(predictors, terms, paste, sep = ":"))
}

# msm's default tolerance stops short of the maximum, and its default steps blur the Hessian.
# `scales` has the rough size of each free parameter. Only the rates' covariates are centred.
# Columns that msm looks up in `data`, such as `subject`, are passed with quote().
fit_msm <- function(formula, data, scales, covariates = NULL, ..., reltol = 1e-14) {
  control <- list(
    fnscale = nrow(data) / 20, parscale = scales, ndeps = rep(1e-4, length(scales)),
    reltol = reltol, maxit = 10000
  )
  fit <- do.call(msm, list(formula, data = data, covariates = covariates,
                           center = !is.null(covariates), method = "BFGS", control = control, ...))
  stopifnot(fit$opt$convergence == 0)
  fit
}

# A change of 1 / sd in a covariate's effect is like a change of 1 in an intercept.
scales_of <- function(data, covariates, each) {
  rep(unname(1 / vapply(data[covariates], sd, 0, na.rm = TRUE)), each = each)
}

# The matrix that takes msm's intercepts, which are at the covariates' means, to covariates of 0.
uncentring <- function(fit) {
  found <- diag(length(fit$estimates))
  effects <- which(names(fit$estimates) == "qcov")
  rates <- which(names(fit$estimates) == "qbase")
  if (length(effects)) {
    found[rates, effects] <- -kronecker(t(fit$qcmodel$covmeans), diag(length(rates)))
  }
  found
}

# `places` says where each of `names` is among msm's estimates. By default they are the free ones.
estimates <- function(fit, names, places = fit$paramdata$optpars) {
  stopifnot(length(names) == length(places))
  change <- uncentring(fit)[places, ]
  list(
    minus2ll = fit$minus2loglik,
    k_free = length(fit$opt$par),
    params = setNames(drop(change %*% fit$estimates), names),
    bse_oim = setNames(sqrt(diag(change %*% fit$covmat %*% t(change))), names)
  )
}

# A case, as tests/reference.py reads it. `model` has the keywords of `from_formula`.
new_case <- function(table, formula, model, package, ...) {
  list(data = table, formula = deparse(formula), model = model, source = source_of(package), ...)
}
