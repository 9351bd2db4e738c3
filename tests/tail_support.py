"""Rows that lie 40 standard deviations out, and their log densities by mpmath.

The references are the textbook formulas in probabilities, with enough digits that 1 - 1e-350 is
no trouble. They share no code with the package.
"""

from dataclasses import dataclass
from functools import cache

import mpmath
import numpy as np
import pandas as pd
from scipy import special

import bayes_psem as bp
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.copulas.vine import Vine
from bayes_psem.families import FAMILIES

mp = mpmath.mp.clone()
mp.dps = 460
TRIALS, RHO = 30, 0.5


def cdf(z):
    """The normal's, with 80 digits of the nearer tail."""
    with mp.workdps(80):
        tail = mp.ncdf(-abs(z))
    return 1 - tail if z > 0 else tail


def quantile(u):
    """Its inverse, by Halley's method from SciPy's value."""
    if u > 0.5:
        return -quantile(1 - u)
    if u <= 0:
        return -mp.inf
    with mp.workdps(80):
        z = mp.mpf(special.ndtri_exp(float(mp.log(u))))
        for _ in range(2):
            step = (mp.ncdf(z) - u) / mp.npdf(z)
            z -= step / (1 + z * step / 2)
    return z


def between(lower, upper):
    return cdf(-lower) - cdf(-upper) if lower > 0 else cdf(upper) - cdf(lower)


INVERSES = {
    "identity": lambda x: x,
    "log": mp.exp,
    "inverse": lambda x: 1 / x,
    "sqrt": lambda x: x * x,
    "logit": lambda x: 1 / (1 + mp.exp(-x)),
    "probit": cdf,
    "cloglog": lambda x: -mp.expm1(-mp.exp(x)),
    "power": lambda x: mp.mpf(1.01) + mp.mpf(0.98) / (1 + mp.exp(-x)),
    "df": lambda x: 2 + 198 / (1 + mp.exp(-x)),
}
LINKS = {
    "identity": lambda m: m,
    "log": mp.log,
    "inverse": lambda m: 1 / m,
    "sqrt": mp.sqrt,
    "logit": lambda m: mp.log(m / (1 - m)),
    "probit": quantile,
    "cloglog": lambda m: mp.log(-mp.log1p(-m)),
    "power": lambda m: mp.log((m - 1.01) / (1.99 - m)),
    "df": lambda m: mp.log((m - 2) / (200 - m)),
}


# Each margin gives the density or probability of y, and the CDF just below y and at y.
def gaussian(y, mu, sigma):
    return mp.npdf(y, mu, sigma), *[cdf((y - mu) / sigma)] * 2


def lognormal(y, mu, sigma):
    density, *ends = gaussian(mp.log(y), mu, sigma)
    return density / y, *ends


def student_t(y, mu, sigma, nu):
    t = (y - mu) / sigma
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + t * t), regularized=True) / 2
    density = (1 + t * t / nu) ** (-(nu + 1) / 2) / (sigma * mp.sqrt(nu) * mp.beta(nu / 2, 0.5))
    return density, *[tail if t < 0 else 1 - tail] * 2


def gamma(y, mu, shape):
    x = y * shape / mu
    density = x**shape * mp.exp(-x) / (y * mp.gamma(shape))
    return density, *[density * y / shape * mp.hyp1f1(1, shape + 1, x)] * 2


def beta(y, mu, phi):
    a, b = mu * phi, (1 - mu) * phi
    density = y ** (a - 1) * (1 - y) ** (b - 1) / mp.beta(a, b)
    if y > 0.5:
        return density, *[1 - mp.betainc(b, a, 0, 1 - y, regularized=True)] * 2
    return density, *[mp.betainc(a, b, 0, y, regularized=True)] * 2


def counted(y, chance, ratio, top=None):
    """From the probability of 0, and that of k + 1 over that of k."""
    below = mp.zero
    for k in range(int(y)):
        below, chance = below + chance, chance * ratio(k)
    return chance, below, mp.one if y == top else below + chance


def poisson(y, mu):
    return counted(y, mp.exp(-mu), lambda k: mu / (k + 1))


def negative_binomial(y, mu, theta):
    p = mu / (mu + theta)
    return counted(y, (1 - p) ** theta, lambda k: p * (theta + k) / (k + 1))


def binomial(y, mu, n=TRIALS):
    return counted(y, (1 - mu) ** n, lambda k: mu / (1 - mu) * (n - k) / (k + 1), n)


def beta_binomial(y, mu, phi, n=TRIALS):
    a, b = mu * phi, (1 - mu) * phi
    none = mp.fprod((b + k) / (phi + k) for k in range(n))
    return counted(y, none, lambda k: (n - k) * (a + k) / ((k + 1) * (b + (n - k - 1))), n)


def with_zeros(rest, hurdle=False):
    def margin(y, *parameters):
        *own, zi = parameters
        chance, *ends = (0, 0, 0) if hurdle and y == 0 else rest(y, *own)
        below, upto = (zi + (1 - zi) * end for end in ends)
        return ((1 - zi) * chance, below, upto) if y else (upto, mp.zero, upto)

    return margin


def nbinom1(y, mu, phi):
    return negative_binomial(y, mu, mu / phi)


def generalised_poisson(y, mu, phi):
    a, b = mu / mp.sqrt(phi), 1 - 1 / mp.sqrt(phi)
    return counted(
        y, mp.exp(-a), lambda k: (a + b * k + b) ** k / (a + b * k) ** (k - 1) / (k + 1) / mp.exp(b)
    )


def truncated(rest):
    def margin(y, *own):
        (chance, *ends), none = rest(y, *own), rest(0, *own)[0]
        return chance / (1 - none), *((end - none) / (1 - none) for end in ends)

    return margin


def tweedie(y, mu, phi, k):
    rate, shape = mu ** (2 - k) / (phi * (2 - k)), (2 - k) / (k - 1)
    if y == 0:
        return mp.exp(-rate), mp.zero, mp.exp(-rate)
    x, density, above = y / (phi * (k - 1) * mu ** (k - 1)), 0, 0
    with mp.workdps(50):
        for j in range(1, 150):
            chance = mp.exp(-rate) * rate**j / mp.factorial(j)
            density += chance * x ** (j * shape) * mp.exp(-x) / mp.gamma(j * shape) / y
            above += chance * mp.gammainc(j * shape, x, regularized=True)
    return density, 1 - above, 1 - above


def ordered_beta(y, mu, phi, zero, width):
    odds = zero / (1 - zero) * (1 - mu) / mu
    none, whole = odds / (1 + odds), 1 / (1 + odds * mp.exp(width))
    if y in (0, 1):
        return (whole, 1 - whole, mp.one) if y else (none, mp.zero, none)
    density, share, _ = beta(y, mu, phi)
    return density * (1 - none - whole), *[none + share * (1 - none - whole)] * 2


def ordinal(y, eta, width, link):
    ends = [mp.zero, INVERSES[link](-eta), INVERSES[link](width - eta), mp.one][int(y) :]
    return ends[1] - ends[0], ends[0], ends[1]


TAIL = cdf(-40)
# By family: the reference, the parameters beside the mean, and rows of (y, mean).
_REAL = [(62.0, 2), (-58.0, 2), (2.5, 2)]
_POSITIVE = [(410.0, 2), (1e-87, 2), (2.0, 0.01), (2.5, 2)]
_COUNTS = [(290, 7), (0, 800), (3, 820), (2, 1e-175), (0, TAIL), (5, 4)]
_SPREAD = [(780, 2), (0, 1e88), (2, 1e88), (2, 1e-175), (0, TAIL), (1, 4e17), (5, 4)]
_SHARES = [(TRIALS, 2e-12), (0, 1 - 2e-12), (28, 3e-13), (2, 1 - 3e-13), (12, 0.3)]
_ENDS = [(1, TAIL), (0, TAIL), (TRIALS - 1, 1 - TAIL), (TRIALS, 1 - TAIL)]
MARGINS = {
    "gaussian": (gaussian, [1.5], _REAL),
    "lognormal": (lognormal, [1.5], [(np.exp(y), mu) for y, mu in _REAL]),
    "student_t": (student_t, [1.5, 6], [*_REAL, (3e58, 2), (-3e58, 2)]),
    "gamma": (gamma, [4], _POSITIVE),
    "hurdle_gamma": (with_zeros(gamma, True), [4, 0.3], [*_POSITIVE, (0, 2)]),
    "beta": (
        beta, [100],
        [(1e-12, 0.3), (1 - 1e-5, 0.3), (0.4, TAIL), (0.6, 1 - TAIL), (0.35, 0.3)],
    ),
    "zero_inflated_beta": (
        with_zeros(beta, True), [100, 0.3], [(1e-12, 0.3), (1 - 1e-5, 0.3), (0, 0.3), (0.35, 0.3)],
    ),
    "ordered_beta": (
        ordered_beta, [100, 0.2, 3],
        [(1 - 1e-5, 0.3), (1, TAIL), (0, 1 - TAIL), (0.4, 1e-30), (0, 0.4), (1, 0.4), (0.35, 0.3)],
    ),
    "tweedie": (tweedie, [1.5, 1.4], [(900.0, 2), (1e-30, 2), (0, 5e4), (2.0, 1e-6), (2.5, 2)]),
    "nbinom1": (nbinom1, [0.5], [(780, 2), (0, 2000), (3, 2000), (2, 1e-175), (5, 4)]),
    "generalised_poisson": (
        generalised_poisson, [2], [(1500, 2), (0, 1200), (3, 1200), (2, 1e-175), (5, 4)],
    ),
    "hurdle_poisson": (with_zeros(truncated(poisson), True), [0.3], _COUNTS),
    "hurdle_negative_binomial": (with_zeros(truncated(negative_binomial), True), [4, 0.3], _SPREAD),
    "poisson": (poisson, [], _COUNTS),
    "negative_binomial": (negative_binomial, [4], _SPREAD),
    "zero_inflated_poisson": (with_zeros(poisson), [0.3], _COUNTS),
    "zero_inflated_negative_binomial": (with_zeros(negative_binomial), [4, 0.3], _SPREAD),
    "bernoulli": (
        lambda y, mu: binomial(y, mu, 1), [],
        [(1, TAIL), (0, 1 - TAIL), (0, TAIL), (1, 1 - TAIL), (1, 1e-300), (0, 1 - 1e-9), (1, 0.3)],
    ),
    "binomial": (binomial, [], _SHARES + _ENDS),
    "beta_binomial": (beta_binomial, [20], _SHARES + _ENDS),
    "ordinal": (ordinal, [0.8], [(y, mu) for y in range(3) for mu in (TAIL, 1 - TAIL, 0.6)]),
}  # fmt: skip
FAMILY_LINKS = [(name, link) for name in MARGINS for link in FAMILIES[name].links]


@dataclass
class Case:
    """A district, other data and channels for it, and each row's log density.

    `slopes` are its derivatives along `directions`, which like `etas` are channels by rows.
    """

    district: object
    values: dict
    etas: np.ndarray
    directions: np.ndarray
    expected: np.ndarray
    slopes: np.ndarray


def with_slopes(function, etas):
    """Random directions, and a row-wise function's values and derivatives along them."""
    directions = np.random.default_rng(0).uniform(0.5, 1.5, etas.shape) * np.abs(etas)
    step, found = mp.mpf(10) ** -20, []
    for i, (at, along) in enumerate(zip(etas.T, directions.T, strict=True)):
        here, ahead = (
            function(i, [mp.mpf(x) + s * mp.mpf(d) for x, d in zip(at, along, strict=True)])
            for s in (0, step)
        )
        found.append((float(here), float((ahead - here) / step)))
    return directions, *np.transpose(found)


def _district(name, link, joined):
    family, k = FAMILIES[name], np.arange(12)
    y = k % (2 if name == "bernoulli" else 3) if family.discrete else (k + (not family.mixed)) / 20
    text = f"y{' | trials(n)' * family.has_trials} ~ 1; y: {name}(link={link})"
    frame = pd.DataFrame({"y": y, "n": TRIALS, "a": np.sin(k)})
    return bp.Model(text + "; a ~ 1; y ~~ a" * joined, frame)._prepared.districts[0]


@cache
def margin_case(name, link, joined):
    """A family alone, or `joined` to a normal variable by a Gaussian copula."""
    (reference, extras, rows), district = MARGINS[name], _district(name, link, joined)
    margin = district.margins[district.nodes.index("y")]
    links = [link, *(extra.link for extra in margin.family.extras)]
    # Under these links no float stands for a probability within 1e-350 of an end.
    lost = {"identity": (TAIL, 1 - TAIL), "sqrt": (TAIL,), "log": (1 - TAIL,)}.get(link, ())
    rows = [(y, mu) for y, mu in rows if mu not in lost]
    own = [
        [float(LINKS[k](mp.mpf(x))) for k, x in zip(links, [mu, *extras], strict=True)]
        for _, mu in rows
    ]
    y = np.array([float(y) for y, _ in rows])
    # The partner is ordinary beside a far row, and far beside the last, which is ordinary.
    a = np.append(np.resize([0.7, -1.2], len(y) - 1), -40.0)
    places = [margin.channels[n] for n in ("mu", *(e.name for e in margin.family.extras))]
    etas = np.zeros((len(district.channels), len(y)))
    etas[places] = np.transpose(own)
    if joined:
        ((tie,),) = district.joints[0].channels
        etas[tie] = np.arctanh(RHO)

    def log_density(i, at):
        p = [INVERSES[k](at[c]) for k, c in zip(links, places, strict=True)]
        p = [at[places[0]], p[1], link] if name == "ordinal" else p
        density, below, upto = reference(mp.mpf(y[i]), *p)
        if not joined:
            return mp.log(density)
        rho, z = mp.tanh(at[tie]), mp.mpf(a[i])
        spread = mp.sqrt(1 - rho * rho)
        # An interval that is too narrow to tell from a point is taken as one.
        if upto - below > 1e-30 * min(upto, 1 - below):
            given = between(*((quantile(u) - rho * z) / spread for u in (below, upto)))
        else:
            score = quantile(upto)
            given = density * mp.npdf(score, rho * z, spread) / mp.npdf(score)
        return mp.log(mp.npdf(z) * given)

    values = {"y": y, "a": a, "n": np.full(len(y), float(TRIALS))}
    return Case(district, values, etas, *with_slopes(log_density, etas))


# Each pair copula gives its density, the CDF of v given u, and its own CDF if that has a formula.
def clayton(u, v, t):
    s = u**-t + v**-t - 1
    joint = s ** (-1 / t)
    return (1 + t) * (u * v) ** (-t - 1) * joint / s**2, (joint / u) ** (1 + t), joint


def gumbel(u, v, t):
    a, b = -mp.log(u), -mp.log(v)
    s = (a**t + b**t) ** (1 / t)
    given = mp.exp(-s) / u * (a / s) ** (t - 1)
    return given / v * (b / s) ** (t - 1) * (s + t - 1) / s, given, mp.exp(-s)


def frank(u, v, t):
    a, b, whole = (mp.expm1(-t * w) for w in (u, v, 1))
    s = whole + a * b
    return -t * whole * (a + 1) * (b + 1) / s**2, (a + 1) * b / s, -mp.log(s / whole) / t


def normal(u, v, rho):
    x, y, spread = quantile(u), quantile(v), mp.sqrt(1 - rho * rho)
    return mp.npdf(y, rho * x, spread) / mp.npdf(y), cdf((y - rho * x) / spread), None


@cache
def t_quantile(u, nu):
    """By Newton's method on the logs, from the tail's leading term."""
    if u > 0.5:
        return -t_quantile(1 - u, nu)
    t = -mp.sqrt(nu) * (u * nu * mp.beta(nu / 2, 0.5)) ** (-1 / nu)
    while True:
        density, tail, _ = student_t(t, 0, 1, nu)
        step = mp.log(u / tail) * tail / (t * density)
        t *= mp.exp(step)
        if abs(step) < 1e-70:
            return t


def student(u, v, rho, nu):
    with mp.workdps(460):
        x, y = t_quantile(u, nu), t_quantile(v, nu)
        spread = mp.sqrt((nu + x * x) * (1 - rho * rho) / (nu + 1))
        density, given, _ = student_t(y, rho * x, spread, nu + 1)
        return density / student_t(y, 0, 1, nu)[0], given, None


PAIRS = {
    "gaussian": (normal, [0.5]),
    "student": (student, [-0.4, 5.0]),
    "clayton": (clayton, [0.8]),
    "gumbel": (gumbel, [1.6]),
    "frank": (frank, [4.0]),
}
PAIR_CASES = [
    (name, rotation, intervals)
    for name, (_, theta) in PAIRS.items()
    for rotation in ((0, 90) if name in ("clayton", "gumbel") else (0,))
    for intervals in range(2 if name in ("gaussian", "student") else 3)
]
GRID = np.array([(x, y) for x in (-40, 0.5, 40) for y in (-39.8, -0.9, 40.1)]).T
WIDTH = 0.25


@cache
def pair_case(name, rotation, intervals):
    """A vine of one pair, as a function of two scores and its parameters; those; and the truth.

    The last `intervals` of the scores are the lower ends of intervals.
    """
    (reference, theta), sign = PAIRS[name], -1 if rotation else 1
    vine = Vine(((0, ()), (1, (0,))), ((0, 1),), (PairCopula(name, rotation),))

    def ours(at):
        scores = [(z, z + WIDTH) if k >= 2 - intervals else z for k, z in enumerate(at[:2])]
        return vine.log_density(scores, at[2:])

    def log_density(_, at):
        with mp.workdps(1500):
            u, v = (
                [cdf(sign * (at[0] + k)) for k in (0, WIDTH)],
                [cdf(at[1] + k) for k in (0, WIDTH)],
            )
            if intervals == 2:
                corners = [reference(a, b, *at[2:])[2] for a in u for b in v]
                return mp.log(sign * mp.fdot(corners, [1, -1, -1, 1]))
            density, below, _ = reference(u[0], v[0], *at[2:])
            return mp.log(reference(u[0], v[1], *at[2:])[1] - below if intervals else density)

    inputs = np.vstack([GRID, np.outer(theta, np.ones(GRID.shape[1]))])
    return ours, inputs, *with_slopes(log_density, inputs)
