# Rebuild the comparisons with R, in a folder that MSM_REFERENCE_DIR can then name.
#
#   Rscript tests/references/rebuild.R FOLDER
#
# The tables come from GPL packages, so keep the folder out of the repository.
suppressMessages({library(msm); library(mgcv); library(survival)})

folder <- commandArgs(trailingOnly = TRUE)
if (length(folder) != 1) stop("Usage: Rscript tests/references/rebuild.R FOLDER")
script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
for (part in c("json", "tables", "fits", "cases", "hidden", "smooths")) {
  source(file.path(dirname(script), paste0(part, ".R")))
}
for (part in c("data", "reference")) {
  dir.create(file.path(folder, part), recursive = TRUE, showWarnings = FALSE)
}

for (name in names(tables)) {
  path <- file.path(folder, "data", paste0(name, ".csv"))
  write.csv(tables[[name]](), path, row.names = FALSE, na = "")
}

# R fits each table as it was written, which is how the tests will read it.
read_table <- function(name) read.csv(file.path(folder, "data", name))

files <- list(smooths = smooth_cases, hidden = hidden_cases, cases = observed_cases)
for (file in names(files)) {
  made <- lapply(setNames(nm = names(files[[file]])), function(name) {
    case <- files[[file]][[name]]()
    cat(name, "by", case$source, sprintf("%.4f", case$expect[["minus2ll"]]), "\n")
    case
  })
  writeLines(as_json(made), file.path(folder, "reference", paste0(file, ".json")))
}
