# Writes small.csv and small.json: cd tests/oracles && Rscript small.R
source("common.R")
suppressMessages({library(lmerTest); library(pbkrtest)})
set.seed(18)
n <- 120; site <- rep(1:6, c(4, 8, 12, 20, 32, 44)); pair <- rep(1:60, each = 2)
d <- data.frame(site = site, pair = pair, u = rnorm(6)[site], x = rnorm(n) + rnorm(6)[site])
d$y <- 0.2 * d$x + 0.4 * d$u + 0.6 * rnorm(6)[site] + rnorm(n)
d$alive <- rbinom(n, 1, plogis(d$x + 2 * rnorm(60)[pair]))
d <- save_data(d, "small")

m <- lmer(y ~ x + u + (1 | site), d); wide <- sqrt(diag(as.matrix(vcovAdj(m))))
df <- coef(summary(m))[, "df"]
kenward <- list(df = column(df), p = column(2 * pt(-abs(fixef(m) / wide), df)))
g <- glmer(alive ~ x + (1 | pair), d, binomial, nAGQ = 25)
quadrature <- list(loglik = c(logLik(g)), estimate = column(fixef(g)), sd = getME(g, "theta")[[1]])
save_answers(list(kenward = kenward, quadrature = quadrature), "small")
