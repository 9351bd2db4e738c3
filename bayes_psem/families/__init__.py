"""Response distributions. Each named `Family` in this folder is one that model text can use."""

from __future__ import annotations

from functools import cache

from bayes_psem.discovery import subclasses_in
from bayes_psem.errors import SpecError, choose, listed
from bayes_psem.families.base import Family
from bayes_psem.families.links import LINKS

_BUILT_IN = subclasses_in(__name__, Family, "name")  # type: ignore[type-abstract]
FAMILIES: dict[str, Family] = {family.name: family() for family in _BUILT_IN}


RESERVED = (
    *("gaussian", "lognormal", "student_t", "gamma", "beta", "bernoulli", "binomial", "ordinal"),
    *("beta_binomial", "poisson", "negative_binomial", "hurdle_gamma", "zero_inflated_poisson"),
    "zero_inflated_negative_binomial",
)
"""The families whose names and spellings no user's can take. Any other gives way to the user's."""


def registered() -> list[type[Family]]:
    """The families that the user added."""
    return [type(family) for family in FAMILIES.values() if type(family) not in _BUILT_IN]


def register_family(family: type[Family]) -> type[Family]:
    """Let model text name a family of your own. This can be the class's decorator.

    The family lasts for the Python session, and is sent to workers. Register it again before you
    load a saved result that uses it.

    Parameters
    ----------
    family : type
        A subclass of `Family` that can be made with no arguments.

    Returns
    -------
    type
        The same class.

    Raises
    ------
    SpecError
        If the class lacks something that a family must define, names an unknown link, or takes the
        name of one of the basic families. It may take that of a more special one, such as tweedie.

    See Also
    --------
    Family : What to define, with an example.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> @bp.register_family
    ... class Unfinished(bp.Family):
    ...     name, links, discrete = "unfinished", ("log",), True
    Traceback (most recent call last):
    bayes_psem.errors.SpecError: Unfinished must define 'logpdf', 'score', 'variance'.
    """
    if not (isinstance(family, type) and issubclass(family, Family)):
        raise SpecError("register_family takes a subclass of bp.Family.")
    lacking = {n for n in ("name", "links") if not hasattr(family, n)} | family.__abstractmethods__
    if not family.discrete and family.quantile is Family.quantile:
        lacking.add("quantile")
    if lacking:
        raise SpecError(f"{family.__name__} must define {listed(sorted(lacking))}.")
    if (known := find_family(family.name)) and known.name in RESERVED:
        raise SpecError(f"There is already a family '{family.name}'. Choose another name.")
    for link in (*family.links, *(extra.link for extra in family().extras)):
        choose("link", link, LINKS)
    FAMILIES[family.name] = family()
    return family


def _precedence(family: Family) -> tuple[bool, bool]:
    return family.name not in RESERVED, type(family) in _BUILT_IN


@cache
def _squeezed(*names: str) -> frozenset[str]:
    return frozenset("".join(filter(str.isalnum, name.casefold())) for name in names)


def find_family(word: str) -> Family | None:
    """The family with this name or another usual spelling of it."""
    wanted = _squeezed(word)
    own = [f for f in FAMILIES.values() if wanted <= _squeezed(f.name, *f.aliases)]
    return min(own, key=_precedence, default=None)
