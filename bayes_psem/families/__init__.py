"""Response distributions, one definition each."""

from __future__ import annotations

from bayes_psem.families.base import Family
from bayes_psem.families.beta import Beta
from bayes_psem.families.binomial import Bernoulli, Binomial
from bayes_psem.families.gamma import Gamma
from bayes_psem.families.gaussian import Gaussian, LogNormal
from bayes_psem.families.negative_binomial import NegativeBinomial
from bayes_psem.families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    family.name: family()
    for family in (Gaussian, LogNormal, Gamma, Beta, Poisson, NegativeBinomial, Bernoulli, Binomial)
}


def find_family(word: str) -> Family | None:
    """The family with this name or another usual spelling of it."""

    def squeeze(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    for family in FAMILIES.values():
        if squeeze(word) in map(squeeze, (family.name, *family.aliases)):
            return family
    return None
