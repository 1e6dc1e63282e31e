# Print mitml's pooled tests, as tests/inference/test_pooling.py holds them.
# Last run with R 4.3 and mitml 0.4-5.
library(mitml)

pooled <- function(m, k, spread, complete) {
  names <- paste0("b", seq_len(k))
  estimates <- 1 + spread * sin(outer(seq_len(k), seq_len(m)))
  within <- array(diag(k) + 0.5, c(k, k, m), list(names, names, NULL))
  rownames(estimates) <- names
  joint <- testConstraints(qhat = estimates, uhat = within, constraints = names, df.com = complete)
  single <- testEstimates(qhat = estimates, uhat = within, df.com = complete)
  found <- c(joint$test[1, "F.value"], joint$test[1, "df2"], single$estimates[1, "df"])
  cat(m, k, spread, complete, format(found, digits = 8), "\n")
}

pooled(5, 2, 0.5, 14)
pooled(5, 3, 1, 30)
pooled(20, 4, 1, 100)
pooled(3, 3, 0.3, 400)
pooled(10, 2, 2, 1e6)
