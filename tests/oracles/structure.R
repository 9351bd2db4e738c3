# Writes structure.csv, .nwk and .json: cd tests/oracles && Rscript structure.R
source("common.R")
suppressMessages({library(glmmTMB); library(mgcv); library(nlme)})
set.seed(91)
n <- 150; tree <- ape::rcoal(n); tree$edge.length <- signif(tree$edge.length + 0.02, 5)
ape::write.tree(tree, "structure.nwk")
d <- data.frame(unit = paste0("u", rep(1:15, each = 10)), time = c(replicate(15, sort(sample(13, 10)))),
                east = runif(n), north = runif(n), species = tree$tip.label, x = runif(n, -2, 2), z = rnorm(n),
                n = sample(8:15, n, TRUE), half = rep(c("l", "r"), c(80, 70)), w = sample(2, n, TRUE))
field <- function(R) drop(t(chol(R)) %*% rnorm(n)); by <- function(sd) rnorm(15, 0, sd)[factor(d$unit)]
serial <- 0.6^abs(outer(d$time, d$time, "-")) * outer(d$unit, d$unit, "==")
near <- exp(-as.matrix(dist(d[c("east", "north")])) / 0.2); related <- ape::vcv(tree, corr = TRUE)
d$serial <- 0.5 * d$x + field(serial) + by(1); d$placed <- 0.5 * d$x + field(near) + rnorm(n, 0, 0.6)
d$trait <- 0.5 * d$x + field(related) + rnorm(n, 0, 0.5) + by(0.5)
count <- function(eta) rpois(n, exp(1.5 + 0.3 * d$x + eta))
d$c_serial <- count(0.6 * field(serial)); d$c_placed <- count(0.5 * field(near) + rnorm(n, 0, 0.3))
d$c_trait <- count(0.6 * field(related) + rnorm(n, 0, 0.3))
d$wave <- sin(2 * d$x) + 0.3 * d$z + by(0.4) + rnorm(n, 0, 0.5); d$c_wave <- count(0.5 * cos(2 * d$x))
kept <- function() rbinom(n, 1, plogis(0.8 + 0.7 * d$z))
d$heavy <- d$x + by(0.8) + 1.5 * rt(n, 3.5); d$zip <- kept() * count(by(0.4))
d$zinb <- kept() * rnbinom(n, mu = exp(2 + 0.3 * d$x + by(0.4)), size = 3)
d$hurdle <- kept() * rgamma(n, 4, 4 / exp(0.3 * d$x + by(0.4)))
p <- plogis(0.5 * d$x + by(0.6)); d$k <- rbinom(n, d$n, rbeta(n, 6 * p, 6 * (1 - p)))
d$grade <- findInterval(d$x + by(1) + rlogis(n), c(-1.5, 0, 1)) + 1
d$fan <- d$x + rnorm(n, 0, exp(0.4 * d$z))
d <- save_data(d, "structure")

case <- function(text, m, s, extra = NULL, ...) {
  list(text = text, loglik = c(logLik(m)), n_params = attr(logLik(m), "df"), estimate = s[["x", 1]], se = s[["x", 2]],
       extra = if (is.null(extra)) NULL else as.list(extra), ...)
}
tmb <- function(text, formula, family, extra = function(m) NULL, data = d, ...) {
  m <- glmmTMB(formula, data, family, ...); case(text, m, coef(summary(m))$cond, extra(m))
}
cases <- list()
for (g in c("", " + (1 | unit)")) {
  f <- function(y) as.formula(paste0(y, " ~ x", g)); text <- function(y, rest) paste0(y, " ~ x", g, "; ", rest)
  cases <- c(cases, list(
    tmb(text("heavy", "heavy: student_t"), f("heavy"), t_family()),
    tmb(text("zip", "zip[zi] ~ z; zip: zero_inflated_poisson"), f("zip"), poisson(), ziformula = ~z),
    tmb(text("zinb", "zinb: zero_inflated_negative_binomial"), f("zinb"), nbinom2(), ziformula = ~1,
        extra = function(m) c(`zinb[theta]` = sigma(m), `zinb[zi]` = plogis(fixef(m)$zi[[1]]))),
    tmb(text("hurdle", "hurdle[zi] ~ z; hurdle: hurdle_gamma"), f("hurdle"), ziGamma("log"), ziformula = ~z),
    tmb(text("k | trials(n)", "k: beta_binomial"), f("cbind(k, n - k)"), betabinomial(),
        extra = function(m) c(`k[phi]` = sigma(m)))))
}
d$times <- factor(d$time, 1:13); d$place <- numFactor(d$east, d$north); d$all <- 1
cases <- c(cases, list(
  tmb("zinb ~ x; zinb[theta] ~ z; zinb: nb", zinb ~ x, nbinom2(), dispformula = ~z),
  tmb("c_serial ~ x + ar1(time | unit); c_serial: poisson", c_serial ~ x + ar1(times + 0 | unit), poisson()),
  tmb("c_placed ~ x + spatial(east, north); c_placed: poisson",
      c_placed ~ x + exp(place + 0 | all) + (1 | species), poisson(), start = list(theta = c(-1, -1.5, -1)))))
m <- ordinal::clmm(factor(grade) ~ x + (1 | unit), data = d)
cases <- c(cases, list(case("grade ~ x + (1 | unit); grade: ordinal", m, coef(summary(m)))))
for (link in c("logit", "probit")) {
  m <- MASS::polr(factor(grade) ~ x, d, method = if (link == "logit") "logistic" else link, Hess = TRUE,
                  control = list(reltol = 1e-14))
  cases <- c(cases, list(case(sprintf("grade ~ x; grade: ordinal(link=%s)", link), m, coef(summary(m)),
                              cuts = column(m$zeta))))
}
general <- function(text, formula, names, ...) {
  m <- gls(formula, d, method = "ML", ...)
  case(text, m, coef(summary(m)), setNames(coef(m$modelStruct$corStruct, FALSE), names))
}
d$height <- diag(ape::vcv(tree))[d$species]
pagel <- ape::corPagel(0.5, tree, form = ~species); lagged <- corAR1(form = ~ time | unit)
m <- lme(serial ~ x, d, ~ 1 | unit, corAR1(0.3, form = ~ time | unit), method = "ML")
fan <- gls(fan ~ x, d, weights = varExp(form = ~z), method = "ML")
cases <- c(cases, list(
  general("serial ~ x + ar1(time | unit)", serial ~ x, "serial[rho]", correlation = lagged),
  general("placed ~ x + spatial(east, north)", placed ~ x, c("placed[range]", "placed[nugget]"),
          correlation = corExp(c(0.2, 0.3), ~ east + north, nugget = TRUE)),
  general("trait ~ x + phylo(species)", trait ~ x, "trait[lambda]", correlation = pagel,
          weights = varFixed(~height)),
  case("serial ~ x + (1 | unit) + ar1(time | unit)", m, cbind(nlme::fixef(m), sqrt(diag(vcov(m))))),
  case("fan ~ x; fan[sigma] ~ z", fan, coef(summary(fan)))))

smooth <- function(text, formula, family = gaussian()) {
  m <- gam(formula, family, d, method = "REML")
  list(text = text, loglik = c(logLik(m)), n_params = attr(logLik(m), "df"), edf = summary(m)$edf[1],
       fitted = column(fitted(m)[1:10]))
}
smooths <- list(smooth("wave ~ s(x) + z", wave ~ s(x, bs = "cr") + z),
                smooth("wave ~ s(x, k=6)", wave ~ s(x, bs = "cr", k = 6)),
                smooth("c_wave ~ s(x); c_wave: poisson", c_wave ~ s(x, bs = "cr"), poisson()))
claim <- coef(summary(gls(serial ~ x + z, d, lagged)))["z", 3]
save_answers(list(cases = cases, smooths = smooths, claim = claim), "structure")
