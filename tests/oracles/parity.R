# Writes parity.csv, parity.json and parity.RData: cd tests/oracles && Rscript parity.R
source("common.R")
suppressMessages({library(glmmTMB); library(nlme); library(mgcv); library(ape); library(splines); library(survival)})
set.seed(19)
n <- 120; site <- rep(1:8, each = 15); tree <- rcoal(n, br = signif(rexp(n - 1), 4))
d <- data.frame(site = site, year = rep(c(1:9, 11:16), 8), x = runif(n, 1, 9), z = rnorm(n), f = c("a", "b", "c"),
                lon = runif(n, 170, 190), lat = runif(n, 50, 60), w = rgamma(n, 3), species = tree$tip.label)
u <- 0.4 * rnorm(8)[site]; field <- function(R) drop(t(chol(R)) %*% rnorm(n))
d$y <- sin(d$x) * (d$f == "a") + 0.1 * d$x * d$z + u + 0.5 * rnorm(n)
d$wave <- 0.3 * d$z + c(replicate(8, arima.sim(list(ar = c(0.5, -0.3), ma = 0.4), 16)[-10]))
d$patch <- 0.3 * d$z + field(0.7 * exp(-as.matrix(dist(d[c("lon", "lat")])) / 4) + diag(0.3, n))
d$trait <- 0.3 * d$z + field(exp(-0.3 * cophenetic(tree)))
d$count <- rnbinom(n, mu = exp(1.2 + 0.3 * d$z + u), size = 3) * rbinom(n, 1, 0.8)
d$clutch <- rbinom(n, 14, plogis(0.3 * d$z))
d$cover <- rbeta(n, 6 * plogis(d$z / 2), 6 * plogis(-d$z / 2)) * rbinom(n, 1, 0.8)
d$catch <- rTweedie(exp(0.3 * d$z + u), 1.4, 1.2)
true <- exp(0.5 * d$z + rnorm(n)); d$dose <- pmin(pmax(true, 0.5), 4)
d$limit <- ifelse(true < 0.5, "left", ifelse(true > 4, "right", "none"))
d$habitat <- c("bog", "heath", "wood")[apply(cbind(0, d$z, 0.5 - d$z) - log(-log(matrix(runif(3 * n), n))), 1, which.max)]
d <- save_data(d, "parity"); d$f <- factor(d$f)

found <- function(m, b = coef(m)) list(loglik = c(logLik(m)), estimate = column(b))
tmb <- function(...) { m <- glmmTMB(..., data = d); found(m, fixef(m)$cond) }
ml <- function(formula, ...) found(gls(formula, d, ..., method = "ML"))
ou <- function(alpha) ml(trait ~ z, corMartins(alpha, tree, ~species, fixed = TRUE))
tobit <- survreg(Surv(ifelse(limit == "left", NA, dose), ifelse(limit == "right", NA, dose), type = "interval2") ~ z, d, dist = "lognormal")
choice <- nnet::multinom(habitat ~ z, d, trace = FALSE, reltol = 1e-14)
fits <- list(
  "y ~ ns(x, df=4)" = found(lm(y ~ ns(x, df = 4), d)),
  "y ~ poly(x, 3, raw=TRUE) + log(w, base=3)" = found(lm(y ~ poly(x, 3, raw = TRUE) + log(w, base = 3), d)),
  "y ~ scale(x, scale=FALSE) + scale(w, center=FALSE)" = found(lm(y ~ scale(x, scale = FALSE) + scale(w, center = FALSE), d)),
  "y ~ relevel(f, ref='b') * z" = found(lm(y ~ relevel(f, ref = "b") * z, d)),
  "y ~ f + x %in% f" = found(lm(y ~ f + x %in% f, d)),
  "y ~ I(x > 5) + I(f == 'b' | !(z <= 1)) + I(f %in% c('a', 'b') & x != 2)" =
    found(lm(y ~ I(x > 5) + I(f == "b" | !(z <= 1)) + I(f %in% c("a", "b") & x != 2), d)),
  "y | precision(w) ~ z" = found(lm(y ~ z, d, weights = w)),
  "dose | cens(limit) ~ z; dose: lognormal" = found(tobit),
  "log(dose) | cens(limit) ~ z" = found(tobit),
  "I(-log(dose)) | cens(limit) ~ z" = found(tobit, -coef(tobit)),
  "count ~ z + (1 | site); count: nbinom1" = tmb(count ~ z + (1 | site), family = nbinom1),
  "count ~ z; count: hurdle_poisson" = tmb(count ~ z, ziformula = ~1, family = truncated_poisson),
  "count ~ z + (1 | site); count: hurdle_negative_binomial" = tmb(count ~ z + (1 | site), ziformula = ~1, family = truncated_nbinom2),
  "clutch ~ z; clutch: generalised_poisson" = tmb(clutch ~ z, family = genpois),
  "cover ~ z; cover: zero_inflated_beta" = tmb(cover ~ z, ziformula = ~1, family = beta_family),
  "catch ~ z + (1 | site); catch: tweedie" = tmb(catch ~ z + (1 | site), family = tweedie),
  "habitat ~ z; habitat: categorical" = found(choice, c(t(coef(choice)))),
  "wave ~ z + arma(year | site, p=2, q=1)" = ml(wave ~ z, corARMA(form = ~ year | site, p = 2, q = 1)),
  "wave ~ z + arma(year | site, q=2)" = ml(wave ~ z, corARMA(form = ~ year | site, q = 2)),
  "patch ~ z + spatial(lon, lat, kernel=rational)" = ml(patch ~ z, corRatio(c(3, 0.3), ~ lon + lat, nugget = TRUE)),
  "patch ~ z + spatial(lon, lat | f, kernel=gaussian)" = ml(patch ~ z, corGaus(c(4, 0.3), ~ lon + lat | f, nugget = TRUE)),
  "trait ~ z + phylo(species, model=brownian)" = ml(trait ~ z, corBrownian(1, tree, ~species)),
  "trait ~ z + phylo(species, model=ou)" = ou(optimize(function(a) ou(a)$loglik, c(0.02, 3), maximum = TRUE, tol = 1e-6)$maximum)
)
curves <- list(
  "y ~ f + s(x, by=f, k=6)" = column(fitted(gam(y ~ f + s(x, by = f, k = 6, bs = "cr"), data = d, method = "REML"))),
  "y ~ s(x, by=z, k=5)" = column(fitted(gam(y ~ s(x, by = z, k = 5, bs = "cr"), data = d, method = "REML")))
)
surfaces <- list(
  te = column(fitted(gam(y ~ te(x, z), data = d, method = "REML"))),
  t2 = column(fitted(gam(y ~ t2(x, z, k = 5), data = d, method = "REML")))
)
save_answers(list(fits = fits, curves = curves, surfaces = surfaces, shared = column(vcv(tree)[1, ])), "parity")

kinds <- data.frame(x = c(1.5, NA, 3), n = 1:3, f = factor(c("b", "a", NA), c("b", "a")), s = c("é", NA, "c"), l = c(TRUE, NA, FALSE),
                    day = as.Date(c("2020-01-02", NA, "2021-01-01")), row.names = c("A", "B", "C"))
kinds$z <- scale(c(1, 2, 3)); class(kinds) <- c("tbl_df", "tbl", "data.frame")
traits <- d[c("species", "trait", "z")]
saveRDS(kinds, "parity.rds"); save(kinds, traits, tree, file = "parity.RData", compress = "xz")
