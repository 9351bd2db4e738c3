# Smooths of long-tailed predictors. Writes smooths.csv and smooths.json.
source("common.R")
library(mgcv)
set.seed(7)
n <- 200
d <- data.frame(area = exp(2 * rnorm(n)), vast = exp(3 * rnorm(n)), far = c(runif(n - 1, 0, 10), 1000),
                tied = floor(exp(rnorm(n, 0.5, 2))), both = rcauchy(n),
                site = paste0("s", rep(1:10, 20)), half = rep(c("a", "b"), each = n / 2))
noise <- function() rnorm(n, 0, 0.5)
effect <- rnorm(10)[factor(d$site)]
d <- within(d, {
  y_area <- log(area) + noise()
  y_vast <- log(vast) + noise()
  y_far <- sin(far) + noise()
  y_tied <- log1p(tied) + noise()
  y_both <- 2 * tanh(both) + noise()
  y_two <- log(area) + sin(far) + noise()
  y_site <- log(area) + effect + noise()
  y_half <- ifelse(half == "a", log(area), sin(log(area))) + noise()
  count <- rpois(n, exp(1 + 0.4 * log(area)))
  count_site <- rpois(n, exp(1 + 0.4 * log(area) + effect / 2))
  mass <- rgamma(n, 4, 4 / area^0.4)
  found <- rbinom(n, 1, plogis(2 * sin(far)))
})
d <- save_data(d, "smooths")
d$site <- factor(d$site)

smooth <- function(text, formula, family = gaussian(), rows = d, ...) {
  m <- gam(formula, family, rows, method = "REML", ...)
  own <- !grepl("site", rownames(summary(m)$s.table))
  link <- predict(m, rows[1:12, ], se.fit = TRUE)
  list(text = text, loglik = c(logLik(m)), edf = column(summary(m)$edf[own]),
       link = column(link$fit), se = column(link$se.fit))
}
cr <- function(y, ...) reformulate(sprintf("s(%s, bs = 'cr')", c(...)), y)
plain <- lapply(c("area", "vast", "far", "tied", "both"), function(x)
  smooth(sprintf("y_%s ~ s(%s)", x, x), cr(paste0("y_", x), x)))
save_answers(list(
  fixed = c(plain, list(
    smooth("y_two ~ s(area) + s(far)", cr("y_two", "area", "far")),
    smooth("count ~ s(area); count: poisson", cr("count", "area"), poisson()),
    smooth("mass ~ s(area); mass: gamma", cr("mass", "area"), Gamma("log")))),
  binary = smooth("found ~ s(far); found: bernoulli", cr("found", "far"), binomial()),
  mixed = list(
    smooth("y_site ~ s(area) + (1 | site)", y_site ~ s(area, bs = "cr") + s(site, bs = "re")),
    smooth("count_site ~ s(area) + (1 | site); count_site: poisson",
           count_site ~ s(area, bs = "cr") + s(site, bs = "re"), poisson())),
  groups = lapply(unname(split(d, d$half)), function(rows)
    smooth("y_half ~ s(area)", cr("y_half", "area"), rows = rows,
           knots = list(area = quantile(unique(d$area), 0:9 / 9)))),
  small = smooth("y_area ~ s(area)", cr("y_area", "area"), rows = d[1:30, ]),
  claim = anova(lm(y_vast ~ y_far, d),
                lm(y_vast ~ y_far + s, within(d, s <- smoothCon(s(vast, bs = "cr", k = 5), d)[[1]]$X)))$F[2]
), "smooths")
