# The figures of test_aic_and_tests_are_those_of_svyglm, in tests/surveys/test_inference.py.
# Rscript survey_tests.R FILE, where FILE is the CSV of that module's `onsets()`.
# Run with R survey 4.4.8.
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
rows <- rows[order(rows$id, rows$time), ]
ends <- rows[!duplicated(rows$id, fromLast = TRUE), ]
ends <- transform(ends, ill = state - 1, weight = weight / mean(weight))
design <- svydesign(~unit, strata = ~stratum, weights = ~weight, nest = TRUE, data = ends)
fit <- function(terms) {
  formula <- reformulate(c(terms, "offset(log(time))"), "ill")
  svyglm(formula, design, family = quasipoisson(), control = glm.control(1e-12))
}
large <- fit(c("female", "idle"))
small <- fit("1")
options(digits = 8)
print(AIC(large, null_has_intercept = FALSE))
print(AIC(small, null_has_intercept = FALSE))
for (method in c("Wald", "LRT")) {
  print(regTermTest(large, ~ female + idle, df = degf(design), method = method))
}
print(regTermTest(large, ~ female + idle, df = degf(design), method = "LRT",
                  lrt.approximation = "satterthwaite"))
