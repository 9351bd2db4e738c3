"""The works that a paragraph of methods can cite."""

from __future__ import annotations

REFERENCES = {
    "Abril-Pla et al. 2023": (
        "Abril-Pla, O. et al. (2023) PyMC: a modern, and comprehensive probabilistic programming "
        "framework in Python. PeerJ Computer Science 9, e1516."
    ),
    "Bartlett 1937": (
        "Bartlett, M.S. (1937) Properties of sufficiency and statistical tests. Proceedings of "
        "the Royal Society A 160, 268-282."
    ),
    "Brown 1975": (
        "Brown, M.B. (1975) A method for combining non-independent, one-sided tests of "
        "significance. Biometrics 31, 987-992."
    ),
    "Douma & Shipley 2023": (
        "Douma, J.C. & Shipley, B. (2023) Testing model fit in path models with dependent errors "
        "given non-normality, non-linearity and hierarchical data. Structural Equation Modeling "
        "30, 222-233."
    ),
    "Gelman et al. 2019": (
        "Gelman, A., Goodrich, B., Gabry, J. & Vehtari, A. (2019) R-squared for Bayesian "
        "regression models. The American Statistician 73, 307-309."
    ),
    "Hoffman & Gelman 2014": (
        "Hoffman, M.D. & Gelman, A. (2014) The No-U-Turn sampler: adaptively setting path lengths "
        "in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623."
    ),
    "Kenward & Roger 1997": (
        "Kenward, M.G. & Roger, J.H. (1997) Small sample inference for fixed effects from "
        "restricted maximum likelihood. Biometrics 53, 983-997."
    ),
    "Krinsky & Robb 1986": (
        "Krinsky, I. & Robb, A.L. (1986) On approximating the statistical properties of "
        "elasticities. The Review of Economics and Statistics 68, 715-719."
    ),
    "Nagelkerke 1991": (
        "Nagelkerke, N.J.D. (1991) A note on a general definition of the coefficient of "
        "determination. Biometrika 78, 691-692."
    ),
    "Nakagawa et al. 2017": (
        "Nakagawa, S., Johnson, P.C.D. & Schielzeth, H. (2017) The coefficient of determination "
        "R² and intra-class correlation coefficient from generalized linear mixed-effects models "
        "revisited and expanded. Journal of the Royal Society Interface 14, 20170213."
    ),
    "Robins 1986": (
        "Robins, J. (1986) A new approach to causal inference in mortality studies with a "
        "sustained exposure period: application to control of the healthy worker survivor effect. "
        "Mathematical Modelling 7, 1393-1512."
    ),
    "Satterthwaite 1946": (
        "Satterthwaite, F.E. (1946) An approximate distribution of estimates of variance "
        "components. Biometrics Bulletin 2, 110-114."
    ),
    "Shipley 2009": (
        "Shipley, B. (2009) Confirmatory path analysis in a generalized multilevel context. "
        "Ecology 90, 363-368."
    ),
    "Shipley & Douma 2020": (
        "Shipley, B. & Douma, J.C. (2020) Generalized AIC and chi-squared statistics for path "
        "models consistent with directed acyclic graphs. Ecology 101, e02960."
    ),
    "Shipley & Douma 2021": (
        "Shipley, B. & Douma, J.C. (2021) Testing piecewise structural equations models in the "
        "presence of latent variables and including correlated errors. Structural Equation "
        "Modeling 28, 582-589."
    ),
    "Vecchia 1988": (
        "Vecchia, A.V. (1988) Estimation and model identification for continuous spatial "
        "processes. Journal of the Royal Statistical Society B 50, 297-312."
    ),
    "Vehtari et al. 2017": (
        "Vehtari, A., Gelman, A. & Gabry, J. (2017) Practical Bayesian model evaluation using "
        "leave-one-out cross-validation and WAIC. Statistics and Computing 27, 1413-1432."
    ),
}
