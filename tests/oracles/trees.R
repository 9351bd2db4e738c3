# Writes trees.csv and trees.json: cd tests/oracles && Rscript trees.R
source("common.R")
suppressMessages({library(ape); library(nlme)})
set.seed(17)
n <- 48; tree <- rtree(n, br = function(k) signif(rexp(k)^2 + 0.02, 4)); V <- vcv(tree)
field <- function(share) drop(t(chol(share * V + (1 - share) * diag(diag(V)))) %*% rnorm(n)) / sqrt(mean(diag(V)))
d <- data.frame(species = tree$tip.label, height = diag(V), x = rnorm(n), z = rnorm(n))
d$y <- 0.5 * d$x + field(0.7); d$count <- rpois(n, exp(2 + 0.3 * d$x + 0.7 * field(0.7)))
d <- save_data(d[sample(n), ], "trees")

pgls <- function(formula, method) {
  gls(formula, d, corPagel(0.5, tree, form = ~species), varFixed(~height), method = method)
}
m <- pgls(y ~ x, "ML"); wider <- pgls(y ~ x + z, "REML")
fit <- list(loglik = c(logLik(m)), estimate = column(coef(m)), se = column(sqrt(diag(vcov(m)))),
            lambda = coef(m$modelStruct$corStruct, FALSE)[[1]], sigma = m$sigma * sqrt(mean(d$height)),
            pearson = column(c(resid(m, "pearson"))), claim = coef(summary(wider))["z", 3])

texts <- c("((A:1,B:2)inner:0.5,(C:1e-1,D:2.5E+0,E:3)95:1.5)root:7;",
           "[&R] ((A[&rate=1,range={1,2}]:1,B:[x]2):3,C:.5);",
           "( ( A : 1 ,\n\tB : 2. ) : 3 ,\r\n C : 4 ) ;",
           "(('Homo sapiens':1,Pan_troglodytes:2)'a (clade), of: two':3,'x;y':4);",
           "(((A:1,B:2):0,(C:1):2):1,D:4);",
           "((1:1,2:2):1,(10:3,A.b-c/d:1):2,E:1);")
read <- lapply(texts, function(text) {
  shared <- vcv(read.tree(text = gsub("[\r\n]", "", text)))
  list(text = text, tips = as.list(gsub("^'|'$", "", rownames(shared))), covariance = column(c(shared)))
})
save_answers(list(tree = write.tree(tree), covariance = column(c(V[d$species, d$species])), fit = fit, read = read), "trees")
