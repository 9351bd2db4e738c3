# Marginal means and contrasts by emmeans, and a defined parameter by lavaan.
# Usage: Rscript questions.R questions.csv > questions.json. The data are a simulated, unbalanced experiment.
suppressMessages({library(emmeans); library(lmerTest); library(lavaan)})
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
columns <- function(x) {
  x <- as.data.frame(summary(x, infer = TRUE))
  k <- match("SE", names(x))
  list(estimate = x[[k - 1]], se = x$SE, lower = x[[k + 2]], upper = x[[k + 3]], p = x$p.value)
}
both <- function(means) list(means = columns(means), contrasts = columns(pairs(means, reverse = FALSE)))
mixed <- lmer(ys ~ x + soil + (1 | site), d)
paths <- sem("m ~ a*x; y ~ b*m + c*x; through := a*b; share := a*b / (a*b + c)", d)
found <- list(
  ancova = both(emmeans(lm(y ~ x + g + f, d), "f", weights = "proportional")),
  interaction = both(emmeans(lm(y ~ x * f, d), "f", at = list(x = 1))),
  mixed = both(emmeans(mixed, "soil", lmer.df = "satterthwaite")),
  counts = both(regrid(emmeans(glm(k ~ f, poisson, d), "f"))),
  defined = as.list(subset(parameterEstimates(paths), op == ":=")[c("est", "se")])
)
cat(jsonlite::toJSON(found, digits = 9), "\n")
