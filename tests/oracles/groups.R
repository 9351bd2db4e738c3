# Writes groups.json, from fixed.csv: cd tests/oracles && Rscript groups.R
source("common.R")
d <- read.csv("fixed.csv"); d <- d[order(d$h), ]
answer <- function(text, ...) {
  m <- lavaan::lavaan(gsub("; ", "\n", text), d, auto.var = TRUE, meanstructure = TRUE,
                      int.ov.free = TRUE, fixed.x = TRUE, information = "observed", ...)
  found <- lavaan::fitMeasures(m); p <- lavaan::parameterEstimates(m); p <- p[p$op == "~" & p$est != 0, ]
  group <- if (is.null(p$group)) "" else paste0(c("u", "v")[p$group], " ")
  list(loglik = found[["logl"]], chisq = found[["chisq"]], df = found[["df"]],
       estimate = setNames(p$est, paste0(group, p$lhs, " ~ ", p$rhs)))
}
paths <- "a ~ x; b ~ z; c ~ a; y ~ b + c"
m <- lavaan::sem("a ~ p*x \n c ~ q*a + r*x \n y ~ s*c + t*a + u*x \n total := u + p*t + r*s + p*q*s
                  indirect := p*t + r*s + p*q*s \n long := p*q*s", d)
found <- lavaan::parameterEstimates(m, standardized = TRUE); found <- found[found$op == ":=", ]
defined <- lapply(split(found[c("est", "se", "std.all")], found$lhs), as.list)
save_answers(list(
  defined = defined,
  graphs = answer("a ~ x; b ~ z; c ~ c(k, k)*a + c(0, NA)*b; y ~ c(NA, 0)*b + c", group = "h"),
  equations = answer("a ~ k*x; b ~ k*z; c ~ j*a; y ~ j*b + c"),
  both = answer("a ~ c(k, j)*x; b ~ c(k, j)*z; c ~ a; y ~ b + c", group = "h"),
  tied = answer(paste(paths, "; a ~~ b"), group = "h"),
  tied_in_one = answer(paste(paths, "; a ~~ c(NA, 0)*b"), group = "h"),
  tied_slopes = answer(paste(paths, "; a ~~ b"), group = "h", group.equal = "regressions"),
  tied_all = answer(paste(paths, "; a ~~ b"), group = "h",
                    group.equal = c("regressions", "intercepts", "residuals", "residual.covariances"))
), "groups")
