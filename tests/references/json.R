# Enough of JSON to write the cases. Anything with names is an object, and a matrix goes by row.

as_json <- function(x, indent = "") {
  inner <- paste0(indent, " ")
  if (is.matrix(x)) x <- lapply(seq_len(nrow(x)), function(row) unname(x[row, ]))
  if (!is.null(names(x))) {
    values <- vapply(x, as_json, "", inner)
    fields <- paste0(inner, '"', names(x), '": ', values, collapse = ",\n")
    return(paste0("{\n", fields, "\n", indent, "}"))
  }
  if (is.list(x) || length(x) != 1) {
    return(paste0("[", paste(vapply(x, as_json, "", indent), collapse = ", "), "]"))
  }
  if (is.character(x)) return(encodeString(x, quote = '"'))
  stopifnot(is.finite(x))
  sprintf("%.15g", x)
}
