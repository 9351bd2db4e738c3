# Type II tests of terms, by car and lmerTest, on the data of fixed.R and mixed.R.
source("common.R")
suppressPackageStartupMessages({ library(car); library(lmerTest) })
d <- read.csv("fixed.csv", stringsAsFactors = TRUE)
m <- read.csv("mixed.csv", stringsAsFactors = TRUE)

rows <- function(table, statistic, df, p, residual = NULL) {
  terms <- setdiff(rownames(table), "Residuals")
  setNames(lapply(terms, function(t) {
    list(statistic = table[t, statistic], df = table[t, df], p = table[t, p],
         df_residual = if (!is.null(residual)) table[t, residual])
  }), terms)
}
by_f <- function(formula, data = d) rows(Anova(lm(formula, data)), "F value", "Df", "Pr(>F)")
by_wald <- function(formula, family) {
  fit <- glm(formula, family, d, control = list(epsilon = 1e-13))
  rows(Anova(fit, test.statistic = "Wald"), "Chisq", "Df", "Pr(>Chisq)")
}
mixed <- function(formula) {
  rows(anova(lmer(formula, m, REML = FALSE), type = 2), "F value", "NumDF", "Pr(>F)", "DenDF")
}
holed <- d[!(d$f == "a" & d$h == "u"), ]
nested <- transform(d, g = paste0(f, h))

save_answers(list(
  "a ~ f*h*x + z" = by_f(a ~ f * h * x + z),
  "a ~ f/x + h" = by_f(a ~ f / x + h),
  "a ~ poly(x, 2)*h + f" = by_f(a ~ poly(x, 2) * h + f),
  "count ~ f*x + h; count: poisson" = by_wald(count ~ f * x + h, poisson),
  "bin ~ f*h + z; bin: bernoulli" = by_wald(bin ~ f * h + z, binomial),
  "satterthwaite" = mixed(a ~ f + year + x + (1 | site)),
  "mixed interaction" = rows(Anova(lmer(a ~ f * year + x + (1 | site), m, REML = FALSE)),
                             "Chisq", "Df", "Pr(>Chisq)"),
  "empty cell" = by_f(a ~ f * h + x, holed),
  "nested" = by_f(a ~ f + g + x, nested)
), "terms")
