# Shared by the scripts that store R's answers. Run them from this folder.

json <- function(x) {
  if (is.null(x)) return("null")
  if (!is.null(names(x))) {
    return(paste0("{", paste0('"', names(x), '": ', vapply(x, json, ""), collapse = ",\n"), "}"))
  }
  if (is.list(x) || length(x) != 1) return(paste0("[", paste(vapply(x, json, ""), collapse = ", "), "]"))
  if (is.character(x)) encodeString(x, quote = '"') else if (is.finite(x)) sprintf("%.12g", x) else "null"
}

save_answers <- function(x, name) writeLines(json(x), paste0(name, ".json"))

# Returns the data as read back, so that R and Python see the same digits.
save_data <- function(d, name) {
  d[] <- lapply(d, function(v) if (is.double(v)) signif(v, 6) else v)
  write.csv(d, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
  read.csv(paste0(name, ".csv"))
}

column <- function(x) as.list(unname(x))

# The Hessian by central differences, with steps of a hundredth of `scale`.
curvature <- function(f, at, scale) {
  step <- diag(scale / 100, length(at))
  outer(seq_along(at), seq_along(at), Vectorize(function(i, j) {
    a <- step[i, ]; b <- step[j, ]
    (f(at + a + b) - f(at + a - b) - f(at - a + b) + f(at - a - b)) / (4 * a[i] * b[j])
  }))
}
