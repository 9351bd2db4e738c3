# Writes latents.csv and .json: cd tests/oracles && Rscript latents.R
source("common.R")
suppressMessages(library(lavaan))
set.seed(21)
n <- 180; noise <- function(sd) rnorm(n, 0, sd)
d <- data.frame(side = rep(c("north", "south"), c(100, 80)), rain = rnorm(n, 50, 4), soil = rnorm(n))
common <- noise(0.7)
f <- 0.15 * d$rain + 0.4 * (d$side == "south") + common + noise(0.6); g <- common + noise(0.7); h <- common + noise(0.6)
shared <- noise(0.4)
d <- transform(d, a1 = f + noise(0.6), a2 = 3 + 0.8 * f + shared + noise(0.6), a3 = 20 - 3 * f + noise(2), a4 = 0.5 * f + shared + noise(0.5),
               b1 = g + noise(0.5), b2 = 1.2 * g + 0.2 * f + noise(0.7), b3 = 0.7 * g + noise(0.6),
               c1 = h + noise(0.5), c2 = h + noise(0.7), c3 = 0.9 * h + noise(0.6))
d$y <- 0.5 * f - 0.3 * g + 0.4 * d$soil + noise(0.8); d$w <- 0.5 * d$y + 0.1 * d$rain + 0.3 * d$soil + noise(1)
for (name in c("a1", "a2", "y")) d[[paste0(name, "_gaps")]] <- ifelse(runif(n) < 0.2, NA, d[[name]])
d[c("rain", "soil")] <- scale(d[c("rain", "soil")], scale = FALSE)  # as a latent's causes are in our intercepts
d <- save_data(d, "latents")

case <- function(text, theirs = text, options = NULL, ...) {
  m <- lavaan(theirs, d, auto.var = TRUE, auto.fix.first = TRUE, auto.cov.lv.x = TRUE, int.ov.free = TRUE, information = "observed", ...)
  p <- subset(parameterEstimates(m, standardized = TRUE), op %in% c("~", "=~", "<~", "~1") & !is.na(z))
  label <- with(p, ifelse(op == "=~", paste(rhs, "~", lhs), ifelse(op == "~1", paste(lhs, "~ 1"), paste(lhs, "~", rhs))))
  # The means are only here for the likelihood. By default they are no part of the SRMR.
  names <- c("chisq", "df", "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper", if (is.null(options)) "srmr_bentler_nomean" else "srmr", "logl")
  plain <- is.null(options) && grepl("=~", text)
  list(text = text, options = options, measures = as.list(unclass(fitMeasures(m, names))),
       coefs = data.frame(label, group = if (is.null(p$group)) 1 else p$group, p[c("est", "se", "std.all")]),
       r2 = if (plain) as.list(unclass(inspect(m, "r2"))), scores = if (plain) as.list(lavPredict(m)[1, ]))
}
A <- "A =~ a1 + a2 + a3 + a4\n"; B <- "B =~ b1 + b2 + b3\n"
by_side <- function(...) list(group = "side", group_equal = I(c(...)))
cases <- list(
  factors = case(paste(A, B, "a2 ~~ a4\n A =~ b2"), meanstructure = TRUE),
  paths = case(paste(A, B, "A ~ rain\n B ~ A\n y ~ A + B + soil\n a4 ~ soil"), meanstructure = TRUE),
  second_order = case(paste(A, B, "C =~ c1 + c2 + c3\n G =~ A + B + C"), meanstructure = TRUE),
  loadings = case(paste(A, "y ~ A"), options = by_side("loadings"), group = "side", group.equal = "loadings", meanstructure = TRUE),
  intercepts = case(A, paste(A, "A ~ c(0, NA) * 1"), by_side("loadings", "intercepts"), group = "side",
                    group.equal = c("loadings", "intercepts"), meanstructure = TRUE),
  gaps = case("A =~ a1_gaps + a2_gaps + a3\n A ~ rain\n y_gaps ~ A + soil", options = list(missing = "fiml"), missing = "ml"),
  composite = case("K <~ rain + soil\n y ~ K\n w ~ K + y", "K <~ 1 * rain + soil\n y ~ K\n w ~ K + y", meanstructure = TRUE),
  instrument = case("y ~ rain\n w ~ y + soil\n y ~~ w", meanstructure = TRUE)
)
jsonlite::write_json(cases, "latents.json", auto_unbox = TRUE, digits = 9, null = "null")
