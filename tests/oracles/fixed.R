# Writes fixed.csv and fixed.json: cd tests/oracles && Rscript fixed.R
source("common.R")
set.seed(20)
n <- 120
d <- data.frame(x = runif(n, -1, 1), z = rnorm(n), f = sample(c("a", "b", "c"), n, TRUE),
                h = sample(c("u", "v"), n, TRUE), w = sample(3, n, TRUE),
                effort = runif(n, 1, 3), n = sample(4:12, n, TRUE))
e <- MASS::mvrnorm(n, c(0, 0, 0), matrix(c(1, .5, 0, .5, 1, .3, 0, .3, 1), 3))
d$a <- d$x + e[, 1]; d$b <- 0.5 * d$z + e[, 2]; d$c <- 0.4 * d$a + e[, 3]
d$y <- 0.5 * d$b + 0.3 * d$c + (d$f == "b") + rnorm(n)
d$pos <- rgamma(n, 6, 6 / exp(1 + 0.4 * d$x))
d$prop <- rbeta(n, 9 * plogis(0.6 * d$x - 0.5), 9 * plogis(0.5 - 0.6 * d$x))
d$count <- rpois(n, d$effort * exp(1 + 0.4 * d$x))
d$over <- rnbinom(n, mu = exp(1.6 + 0.4 * d$x), size = 2)
d$bin <- rbinom(n, 1, plogis(0.7 * d$x - 0.4))
d$k <- rbinom(n, d$n, plogis(0.6 * d$x - 0.5))
d <- save_data(d, "fixed")
tight <- glm.control(epsilon = 1e-14, maxit = 200)

linear <- function(text, formula = text, data = d, jacobian = 0) {
  m <- lm(as.formula(formula), data); s <- coef(summary(m))
  out <- list(text = text, estimate = column(s[, 1]), se = column(s[, 2]), p = column(s[, 4]),
              lower = column(confint(m)[, 1]), loglik = c(logLik(m)) + jacobian,
              n_params = attr(logLik(m), "df"))
  if (!grepl("offset|0 \\+", formula)) out$r2 <- summary(m)$r.squared
  if (is.null(m$contrasts) && !grepl("offset", formula)) {
    out$std <- column((coef(m) * apply(model.matrix(m), 2, sd) / sd(m$model[[1]]))[-1])
  }
  out
}

# glm() reports the expected information, so the observed one is taken from its own deviance.
general <- function(text, formula, family) {
  null <- glm(update(formula, if (grepl("offset", text)) . ~ offset(log(effort)) else . ~ 1),
              family, d, control = tight)
  X <- model.matrix(formula, d)
  m <- glm(formula, family, d, control = tight, start = c(coef(null), rep(0, ncol(X) - 1)))
  offset <- if (is.null(m$offset)) 0 else m$offset
  half <- function(b) sum(family$dev.resids(m$y, family$linkinv(drop(X %*% b) + offset), m$prior.weights)) / 2
  se <- sqrt(diag(solve(curvature(half, coef(m), sqrt(diag(vcov(m))) / 10))))
  ll <- c(logLik(m)); ll0 <- c(logLik(null)); eta <- m$linear.predictors
  out <- list(text = text, estimate = column(coef(m)), se = column(se), loglik = ll,
              n_params = ncol(X), r2 = expm1(2 * (ll0 - ll) / n) / expm1(2 * ll0 / n))
  latent <- c(logit = pi^2 / 3, probit = 1, cloglog = pi^2 / 6)[family$link]
  spread <- if (startsWith(text, "bin") && !is.na(latent)) sqrt(var(eta) + latent) else sd(eta) / cor(m$y, fitted(m))
  if (!grepl("offset", text)) out$std <- column((coef(m) * apply(X, 2, sd) / spread)[-1])
  out
}

dispersed <- function(response, name, family, extra) {
  formula <- paste(response, "~ x + z")
  start <- list(beta = c(family$linkfun(mean(d[[response]])), 0, 0))
  m <- glmmTMB::glmmTMB(as.formula(formula), d, family, start = start)
  s <- coef(summary(m))$cond
  # As in lm and glm, a Gaussian equation's errors use the residual degrees of freedom.
  if (name == "gaussian") s[, 2] <- s[, 2] * sqrt(n / (n - 3))
  list(text = sprintf("%s; %s: %s(link=%s)", formula, response, name, family$link),
       estimate = column(s[, 1]), se = column(s[, 2]), loglik = c(logLik(m)), n_params = 4,
       extra = if (extra == "shape") 1 / sigma(m)^2 else sigma(m),
       extra_label = sprintf("%s[%s]", response, extra))
}

equations <- c(
  lapply(c("y ~ x + z", "y ~ x * z", "y ~ f * x", "y ~ f * h", "y ~ 0 + f", "y ~ f / x",
           "y ~ poly(x, 3)", "y ~ x + I(x^2) + log(pos)", "y ~ (x + z + a)^2",
           "y ~ x + offset(log(effort))"), linear),
  list(linear("y ~ C(w)", "y ~ factor(w)"),
       linear("y | weights(w) ~ x + z", "y ~ x + z", d[rep(seq_len(n), d$w), ]),
       linear("log(pos) ~ x", jacobian = -sum(log(d$pos))),
       linear("sqrt(pos) ~ x", jacobian = -sum(log(2 * sqrt(d$pos)))),
       linear("pos ~ x; pos: lognormal", "log(pos) ~ x", jacobian = -sum(log(d$pos))),
       general("count ~ x + offset(log(effort)); count: poisson", count ~ x + offset(log(effort)), poisson()),
       general("cbind(k, n - k) ~ x", cbind(k, n - k) ~ x, binomial())))
add <- function(case) equations[[length(equations) + 1]] <<- case
for (link in c("log", "identity", "sqrt")) {
  add(general(sprintf("count ~ x + z; count: poisson(link=%s)", link), count ~ x + z, poisson(link)))
  add(dispersed("over", "negative_binomial", glmmTMB::nbinom2(link), "theta"))
}
for (link in c("logit", "probit", "cloglog", "identity", "log")) {
  add(general(sprintf("bin ~ x + z; bin: bernoulli(link=%s)", link), bin ~ x + z, binomial(link)))
  add(general(sprintf("k | trials(n) ~ x + z; k: binomial(link=%s)", link), cbind(k, n - k) ~ x + z, binomial(link)))
  add(dispersed("prop", "beta", glmmTMB::beta_family(link), "phi"))
}
for (link in c("log", "identity", "inverse")) {
  add(dispersed("pos", "gamma", Gamma(link), "shape"))
  if (link != "identity") add(dispersed("pos", "gaussian", gaussian(link), "sigma"))
}

system_of <- function(text) {
  m <- lavaan::lavaan(gsub("; ", "\n", text), d, auto.var = TRUE, meanstructure = TRUE,
                      int.ov.free = TRUE, fixed.x = TRUE, information = "observed")
  found <- lavaan::fitMeasures(m); p <- lavaan::parameterEstimates(m); p <- p[p$op == "~", ]
  list(text = text, loglik = found[["logl"]], chisq = found[["chisq"]], df = found[["df"]],
       aic = found[["aic"]], bic = found[["bic"]], estimate = setNames(p$est, paste(p$lhs, "~", p$rhs)))
}
paths <- "a ~ x; b ~ z; c ~ a; y ~ b + c"
systems <- lapply(paste0(paths, c("", "; a ~~ b", "; a ~~ b; b ~~ c", "; a ~~ y",
                                  "; a ~~ b; b ~~ c; a ~~ y")), system_of)

claims <- list(
  list(text = "a ~ x; c ~ a", p = coef(summary(lm(c ~ a + x, d)))["x", 4]),
  list(text = "a ~ f; y ~ a", p = anova(lm(y ~ a, d), lm(y ~ a + f, d))[2, "Pr(>F)"]),
  list(text = "a ~ z; count ~ a + offset(log(effort)); count: poisson",
       p = coef(summary(glm(count ~ a + z + offset(log(effort)), poisson, d, control = tight)))["z", 4]),
  # An added variable enters as its own equation writes it, and bare if it has none.
  list(text = "a ~ log(pos); c ~ a", p = coef(summary(lm(c ~ a + pos, d)))[3, 4]),
  list(text = "log(pos) ~ 1; a ~ pos; c ~ a", p = coef(summary(lm(c ~ a + log(pos), d)))[3, 4]))

save_answers(list(equations = equations, systems = systems, claims = claims), "fixed")
