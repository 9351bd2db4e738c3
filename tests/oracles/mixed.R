# Writes mixed.csv and mixed.json: cd tests/oracles && Rscript mixed.R
source("common.R")
suppressMessages({library(lmerTest); library(glmmTMB)})
set.seed(31)
d <- expand.grid(year = paste0("y", 1:8), plot = paste0("p", 1:3), site = sprintf("s%02d", 1:14))
d <- d[-sample(nrow(d), 36), ]; n <- nrow(d)
d$x <- rnorm(n); d$z <- rnorm(n); d$n <- sample(4:12, n, TRUE); d$f <- sample(c("a", "b", "c"), n, TRUE)
by <- function(g, sd) rnorm(nlevels(factor(g)), 0, sd)[factor(g)]
shared <- by(d$site, 0.5)
eta <- function() 0.4 * d$x + shared + by(d$site, 0.4) + by(paste(d$site, d$plot), 0.5) +
  by(d$year, 0.4) + by(d$site, 0.45) * d$x
d$a <- eta() + rnorm(n, 0, 0.7); d$b <- eta() + 0.4 * d$a + rnorm(n, 0, 0.5)
d$pos <- rgamma(n, 6, 6 / exp(1 + eta())); mu <- plogis(0.6 * eta())
d$prop <- rbeta(n, 20 * mu, 20 * (1 - mu)); d$count <- rpois(n, exp(1 + eta()))
d$over <- rnbinom(n, mu = exp(1.5 + eta()), size = 3)
d$bin <- rbinom(n, 1, plogis(2 * eta())); d$k <- rbinom(n, d$n, plogis(eta()))
d <- save_data(d, "mixed")

forms <- c("(1 | site)", "(1 + x | site)", "(x || site)", "(1 | site/plot)", "(1 | site) + (1 | year)")
sds <- function(v) column(sort(unlist(lapply(v, attr, "stddev"))))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
normal <- function(form, reml) {
  text <- paste("a ~ x + z +", form); m <- lmer(as.formula(text), d, REML = reml, control = tight)
  s <- coef(summary(m)); site <- ranef(m)$site
  out <- list(text = text, method = if (reml) "reml" else "ml", loglik = c(logLik(m)),
              n_params = attr(logLik(m), "df"), estimate = column(s[, 1]), se = column(s[, 2]),
              df = column(s[, 3]), sds = sds(VarCorr(m)), sites = column(site[["(Intercept)"]]))
  if (!grepl("x \\|", form)) {
    parts <- c(var(drop(model.matrix(m) %*% fixef(m))), sum(unlist(VarCorr(m))), sigma(m)^2)
    out$r2 <- column(cumsum(parts)[1:2] / sum(parts))
  }
  out
}
families <- list(pos = list("gamma", Gamma("log")), prop = list("beta", beta_family()),
                 count = list("poisson", poisson()), over = list("negative_binomial", nbinom2()),
                 bin = list("bernoulli", binomial()), k = list("binomial", binomial()))
general <- function(y, form) {
  text <- paste(if (y == "k") "cbind(k, n - k)" else y, "~ x + z +", form)
  m <- glmmTMB(as.formula(text), d, families[[y]][[2]]); s <- coef(summary(m))$cond
  list(text = sprintf("%s; %s: %s", text, y, families[[y]][[1]]), method = "ml", loglik = c(logLik(m)),
       n_params = attr(logLik(m), "df"), estimate = column(s[, 1]), se = column(s[, 2]),
       sds = sds(VarCorr(m)$cond), sites = column(ranef(m)$cond$site[["(Intercept)"]]))
}
equations <- c(lapply(forms, normal, FALSE), lapply(forms, normal, TRUE))
for (y in names(families)) equations <- c(equations, lapply(forms, general, y = y))
logged <- function(form) {
  m <- lmer(as.formula(paste("log(pos) ~ x + z +", form)), d, REML = FALSE, control = tight)
  s <- coef(summary(m))
  list(text = paste("pos ~ x + z +", form, "; pos: lognormal"), method = "ml",
       loglik = c(logLik(m)) - sum(log(d$pos)), n_params = attr(logLik(m), "df"), estimate = column(s[, 1]),
       se = column(s[, 2]), sds = sds(VarCorr(m)), sites = column(ranef(m)$site[["(Intercept)"]]))
}
equations <- c(equations, lapply(forms, logged))

# Two responses stacked in one column share a correlated site effect.
long <- rbind(data.frame(d, y = d$a, which = "a"), data.frame(d, y = d$b, which = "b"))
m <- glmmTMB(y ~ 0 + which + which:x + (0 + which | site), long, dispformula = ~ 0 + which)
across <- list(loglik = c(logLik(m)), cor = attr(VarCorr(m)$cond$site, "correlation")[1, 2])

one <- "(1 | site/plot)"
claims <- list(
  list(text = paste("a ~ z; b ~ a +", one),
       p = coef(summary(lmer(paste("b ~ a + z +", one), d, control = tight)))["z", 5]),
  list(text = paste("a ~ f; b ~ a +", one),
       p = anova(lmer(paste("b ~ a + f +", one), d, control = tight))["f", "Pr(>F)"]),
  list(text = paste("a ~ z; count ~ a +", one, "; count: poisson"),
       p = coef(summary(glmmTMB(count ~ a + z + (1 | site/plot), d, poisson)))$cond["z", 4]))
save_answers(list(equations = equations, across = across, claims = claims), "mixed")
