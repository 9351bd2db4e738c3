# Writes criteria.csv, log-likelihoods of draws by rows, and criteria.json:
# cd tests/oracles && Rscript criteria.R
source("common.R")
set.seed(7)
y <- c(rnorm(11), 3); sigma <- sqrt(11 * var(y) / rchisq(400, 11)); mu <- rnorm(400, mean(y), sigma / sqrt(12))
ll <- as.matrix(save_data(as.data.frame(sapply(y, dnorm, mu, sigma, log = TRUE)), "criteria"))
answer <- function(x) list(elpd = x$estimates[1, 1], se = x$estimates[1, 2], p = x$estimates[2, 1])
suppressWarnings(save_answers(list(WAIC = answer(loo::waic(ll)), LOO = answer(loo::loo(ll, r_eff = rep(1, 12)))), "criteria"))
