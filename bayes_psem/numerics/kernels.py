"""Compiled special functions, each with its derivatives, for NumPy and PyTensor alike.

    gamma_score, beta_score, beta_binomial_score   inv(Phi)(F(x)), for that distribution's CDF F
    consul_score, compound_score                   the same for the generalised Poisson and Tweedie
    log_interval    log(Phi(upper) - Phi(lower))
    log_rectangle   log P(a < X < b, c < Y < d), for standard normals with the correlation r
    log_ghk         log P(lower < L e < upper), for independent standard normals e

Phi is the standard normal's CDF. The CDFs follow chapter 8 of the DLMF, and the rectangle Owen
(1956). GHK (Genz 1992) draws each e[j] inside its interval given the earlier ones, and averages
the product of the intervals' probabilities.

Every public kernel maps an arguments-by-rows matrix to a matrix of the value and then one partial
derivative for each argument. All work in log space, where SciPy's versions would underflow.
Importing this module loads Numba, so `ops` does so only when a copula needs it.

The kernels share one file because Numba renews a cached function only when its own file changes.
After a change to `lanes` or `elementary`, delete `__pycache__` here.
"""

from __future__ import annotations

import math

import numpy as np
from llvmlite import binding
from numba import njit, types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from bayes_psem.numerics import Array, lanes
from bayes_psem.numerics.lattice import LATTICE

compiled = njit(cache=True, nogil=True, error_model="numpy")

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)
MOST_TERMS = 100_000
LEAST_SHAPE = 1e-7
"""Under this shape, a gamma or beta's upper tail is in proportion to it, and 1 - CDF is noise."""


def scipy_symbol(name: str, arguments: int) -> str:
    """SciPy's C function under a fixed symbol, which (unlike its address) Numba can cache."""
    signature = f"double ({'double, ' * arguments}int"
    exported = next(
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and f'"{signature}' in repr(capsule)
    )
    address = get_cython_function_address(cython_special.__name__, exported)
    binding.add_symbol(f"bayes_psem_{name}", address)
    return f"bayes_psem_{name}"


def _from_scipy(name: str, arguments: int) -> types.ExternalFunction:
    signature = types.float64(*[types.float64] * arguments, types.intc)
    return types.ExternalFunction(scipy_symbol(name, arguments), signature)


# The trailing 0 in each call is Cython's dispatch flag.
_log_ndtr = _from_scipy("log_ndtr", 1)
_ndtri = _from_scipy("ndtri", 1)
_ndtri_exp = _from_scipy("ndtri_exp", 1)
_psi = _from_scipy("psi", 1)
_betaln = _from_scipy("betaln", 2)
_owens_t = _from_scipy("owens_t", 2)


@compiled
def _log_phi(z: float) -> float:
    return -0.5 * z * z - LOG_ROOT_2PI


@compiled
def _ndtr(z: float) -> float:
    return 0.5 * math.erfc(-z * 0.7071067811865476)


@compiled
def _score(log_tail: float) -> tuple[float, float]:
    """The normal score of a lower tail, and its slope in the tail's log."""
    z = _ndtri_exp(-1e-300 if log_tail > -1e-300 else log_tail, 0)
    return z, (-1 / z if z < -1e4 else math.exp(log_tail - _log_phi(z)))


@compiled
def _thinned_score(log_tail: float, share: float) -> tuple[float, float]:
    """As `_score`, with only a `share` of the upper tail left."""
    if share == 1:
        return _score(log_tail)
    z, rise = _score(math.log(-math.expm1(log_tail)) + math.log(share))
    return -z, rise / math.expm1(-log_tail)


@compiled
def _log_interval(lower: float, upper: float) -> float:
    if lower + upper > 0:
        lower, upper = -upper, -lower
    if upper > -25:
        return math.log(_ndtr(upper) - _ndtr(lower))
    top = _log_ndtr(upper, 0)
    return top + math.log(-math.expm1(_log_ndtr(lower, 0) - top))


@compiled
def ndtri_exp(arguments: Array) -> Array:
    """The normal score of a log probability."""
    out = np.empty((2, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        out[0, i], out[1, i] = _score(arguments[0, i])
    return out


@compiled
def log_ndtr(arguments: Array) -> Array:
    """The log of the normal CDF."""
    out = np.empty((2, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        z = arguments[0, i]
        out[0, i] = _log_ndtr(z, 0)
        out[1, i] = -z if z < -1e4 else math.exp(_log_phi(z) - out[0, i])
    return out


@compiled
def loglog_ndtr(arguments: Array) -> Array:
    """log(-log Phi(z)), which far above 0 is log Phi(-z)."""
    out = np.empty((2, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        z = arguments[0, i]
        minus_log = 0.0 if z > 30 else -_log_ndtr(z, 0)
        out[0, i] = _log_ndtr(-z, 0) if z > 30 else math.log(minus_log)
        out[1, i] = -math.exp(_log_phi(z) + minus_log - out[0, i])
    return out


@compiled
def ndtri_loglog(arguments: Array) -> Array:
    """The inverse of `loglog_ndtr`."""
    out = np.empty((2, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        x = arguments[0, i]
        log_tail = x if x < -40 else -math.exp(x)
        z, rise = _score(log_tail)
        out[0, i], out[1, i] = (-z, -rise) if x < -40 else (z, rise * log_tail)
    return out


@compiled
def scaled_tail(arguments: Array) -> Array:
    """Arguments: a score, and the log of a factor. The score whose nearer tail is so scaled."""
    out = np.empty((3, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        z, log_factor = arguments[0, i], arguments[1, i]
        if log_factor == 0:
            out[0, i], out[1, i], out[2, i] = z, 1.0, 0.0
            continue
        sign, log_tail = (-1.0 if z > 0 else 1.0), _log_ndtr(-abs(z), 0)
        moved, rise = _score(log_tail + log_factor)
        out[0, i], out[2, i] = sign * moved, sign * rise
        out[1, i] = rise * math.exp(_log_phi(z) - log_tail)
    return out


@compiled
def gamma_score(arguments: Array) -> Array:
    """Arguments: shape, x. The series and continued fraction are DLMF 8.7.1 and 8.9.2."""
    out = lanes.gamma_score(arguments)
    known = constant = psi = np.nan
    for i in range(arguments.shape[1]):
        a, x = arguments[0, i], arguments[1, i]
        if not (np.isnan(out[0, i]) and 0 < a < np.inf and 0 < x < np.inf):
            continue
        share = min(a / LEAST_SHAPE, 1.0) if x < 1 else 1.0
        a /= share
        if a != known:
            known, psi = a, _psi(a, 0)
            if a < 1e3:
                constant = a * math.log(a) - a - math.lgamma(a)
            else:
                constant = 0.5 * math.log(a) - LOG_ROOT_2PI - (1 - 1 / (30 * a * a)) / (12 * a)
        excess = (x - a) / a
        log_ratio = math.log1p(excess) if abs(excess) < 0.5 else math.log(x / a)
        front = constant + a * (log_ratio - excess)
        if x < a + 1:
            sign, term, rate = 1.0, 1 / a, -1 / a
            total, slope = term, term * rate
            for k in range(1, MOST_TERMS):
                step = 1 / (a + k)
                term *= x * step
                rate -= step
                total += term
                slope += term * rate
                if term < 1e-17 * total:
                    break
        else:
            # Convergents p / q, rescaled so that q = 1; d marks a derivative in the shape.
            sign, q0 = -1.0, 1 / (x + 1 - a)
            p0, dp0, dq0 = 0.0, 0.0, q0 * q0
            total, slope = q0, q0 * q0
            for k in range(1, MOST_TERMS):
                top, bottom = k * (a - k), x + 2 * k + 1 - a
                scale = 1 / (bottom + top * q0)
                dq = (k * q0 + top * dq0 - 1) * scale
                p = (bottom * total + top * p0) * scale
                dp = (bottom * slope - total + k * p0 + top * dp0) * scale - p * dq
                p0, dp0, q0, dq0 = total * scale, (slope - total * dq) * scale, scale, -dq * scale
                change = abs(p - total) + abs(dp - slope)
                total, slope = p, dp
                if change < 1e-14 * (total + abs(slope)):
                    break
        z, rise = _thinned_score(front + math.log(total), share)
        by_shape = math.log(x) - psi + slope / total
        out[0, i], out[1, i] = sign * z, sign * rise * by_shape / share
        out[2, i] = rise / (x * total)
    return out


@compiled
def _beta_fraction(a: float, b: float, x: float) -> tuple[float, float, float]:
    """The continued fraction of DLMF 8.17.22, and the slopes of its log in a and b."""
    p0, q0, p = 0.0, 1.0, 1.0
    p0a = q0a = pa = p0b = q0b = pb = 0.0
    before = 0.0
    for k in range(1, MOST_TERMS):
        m = k // 2
        left, right = a + k - 1, a + k
        shared = x / (left * right)
        if k % 2:
            d = -(a + m) * (a + b + m) * shared
            db = -(a + m) * shared
            da = db - (a + b + m) * shared
        else:
            d = m * (b - m) * shared
            db = m * shared
            da = 0.0
        da -= d * (left + right) / (left * right)
        scale = 1 / (1 + d * q0)
        qa, qb = (da * q0 + d * q0a) * scale, (db * q0 + d * q0b) * scale
        new = (p + d * p0) * scale
        new_a = (pa + da * p0 + d * p0a) * scale - new * qa
        new_b = (pb + db * p0 + d * p0b) * scale - new * qb
        p0, p0a, p0b = p * scale, (pa - p * qa) * scale, (pb - p * qb) * scale
        q0, q0a, q0b = scale, -qa * scale, -qb * scale
        change = abs(new - p) + abs(new_a - pa) + abs(new_b - pb)
        p, pa, pb = new, new_a, new_b
        if k > 2 and change + before < 1e-13 * (p + abs(pa) + abs(pb)):
            break
        before = change
    return p, pa / p, pb / p


@compiled
def beta_score(arguments: Array) -> Array:
    """Arguments: a, b, and the log odds of x."""
    return _beta_with_care(arguments, lanes.beta_score(arguments))


@compiled
def _beta_with_care(arguments: Array, out: Array) -> Array:
    """Fill in the rows that have no score yet."""
    for i in range(arguments.shape[1]):
        a, b, odds = arguments[0, i], arguments[1, i], arguments[2, i]
        if not (np.isnan(out[0, i]) and 0 < a < np.inf and 0 < b < np.inf and abs(odds) < np.inf):
            continue
        flip = odds > math.log((a + 1) / (b + 1))
        if flip:
            a, b, odds = b, a, -odds
        share = min(a / (LEAST_SHAPE * min(b, 1.0)), 1.0) if a * odds > -1e-3 else 1.0
        a /= share
        shared = math.log1p(math.exp(-abs(odds)))
        log_x, log_rest = min(odds, 0.0) - shared, min(-odds, 0.0) - shared
        fraction, by_a, by_b = _beta_fraction(a, b, math.exp(log_x))
        log_tail = a * log_x + b * log_rest - _betaln(a, b, 0) + math.log(fraction / a)
        z, rise = _thinned_score(log_tail, share)
        both = _psi(a + b, 0)
        za = rise * (log_x - _psi(a + 1, 0) + both + by_a) / share
        zb = rise * (log_rest - _psi(b, 0) + both + by_b)
        out[0, i], out[1, i], out[2, i] = (-z, -zb, -za) if flip else (z, za, zb)
        out[3, i] = rise * a / fraction
    return out


@compiled
def beta_binomial_score(arguments: Array) -> Array:
    """Arguments: the two shapes, the trials and the count. Only the shapes have derivatives."""
    out = np.zeros((5, arguments.shape[1]))
    tails = np.empty((2, 4))  # for each: its largest log term, then its sum and slopes over that
    for i in range(arguments.shape[1]):
        a, b, n, y = arguments[0, i], arguments[1, i], arguments[2, i], arguments[3, i]
        if not (y < n and a + b < np.inf):
            out[0, i] = 37.0 if y >= n else np.nan
            continue
        term = by_a = by_b = 0.0
        for j in range(int(n)):
            term += math.log((b + j) / (a + b + j))
            by_a, by_b = by_a - 1 / (a + b + j), by_b + 1 / (b + j) - 1 / (a + b + j)
        tails[:, 0], tails[:, 1:] = -np.inf, 0.0
        for k in range(int(n) + 1):
            tail = tails[int(k > y)]
            if term > tail[0]:
                tail[1:] *= math.exp(tail[0] - term)
                tail[0] = term
            share = math.exp(term - tail[0])
            tail[1] += share
            tail[2] += share * by_a
            tail[3] += share * by_b
            if k < n:
                term += math.log((n - k) * (a + k) / ((k + 1) * (b + (n - k - 1))))
                by_a, by_b = by_a + 1 / (a + k), by_b - 1 / (b + (n - k - 1))
        lower = tails[0, 0] + math.log(tails[0, 1]) < -0.7
        tail, sign = (tails[0], 1.0) if lower else (tails[1], -1.0)
        z, slope = _score(tail[0] + math.log(tail[1]))
        out[0, i] = sign * z
        out[1, i], out[2, i] = sign * slope * tail[2] / tail[1], sign * slope * tail[3] / tail[1]
    return out


@compiled
def symmetric_beta_odds(arguments: Array) -> Array:
    """Arguments: a, and a normal score. The log odds at which Beta(a, a) has that score."""
    a, z = arguments[0], arguments[1]
    out, odds = np.empty((3, len(z))), z * np.sqrt(2 / a + z * z / (9 * a * a))
    rows = np.arange(len(z))
    for _ in range(50):
        point = np.empty((3, len(rows)))
        point[0], point[1], point[2] = a[rows], a[rows], odds[rows]
        at, left = beta_score(point), 0
        for k in range(point.shape[1]):
            i = rows[k]
            step = (z[i] - at[0, k]) / at[3, k]
            odds[i] += step
            out[0, i] = odds[i]
            out[1, i], out[2, i] = -(at[1, k] + at[2, k]) / at[3, k], 1 / at[3, k]
            if abs(step) > 1e-9 * max(abs(odds[i]), 1.0):
                rows[left] = i
                left += 1
        if not left:
            break
        rows = rows[:left]
    return out


@compiled
def log_interval(arguments: Array) -> Array:
    """Arguments: the lower and upper ends of a standard normal's interval."""
    out = np.empty((3, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        lower, upper = arguments[0, i], arguments[1, i]
        out[0, i] = _log_interval(lower, upper)
        out[1, i] = -math.exp(_log_phi(lower) - out[0, i])
        out[2, i] = math.exp(_log_phi(upper) - out[0, i])
    return out


@compiled
def _quadrant(h: float, k: float, r: float, s: float) -> float:
    """P(X < h, Y < k) at correlation r, by Owen's (1956) T function; s is sqrt(1 - r^2)."""
    if min(h, k) < -10:
        return 0.0
    if max(h, k) > 10:
        return _ndtr(min(h, k))
    h, k = (1e-100 if h == 0 else h), (1e-100 if k == 0 else k)
    wedges = _owens_t(h, (k - r * h) / (h * s), 0) + _owens_t(k, (h - r * k) / (k * s), 0)
    return 0.5 * (_ndtr(h) + _ndtr(k)) - wedges - (0.5 if h * k < 0 else 0.0)


@compiled
def _log_slice(x: float, lower: float, upper: float, r: float, s: float) -> float:
    """The log density of X = x together with lower < Y < upper."""
    return _log_phi(x) + _log_interval((lower - r * x) / s, (upper - r * x) / s)


@compiled
def _log_small_rectangle(a: float, b: float, c: float, d: float, r: float, s: float) -> float:
    """Integrate the log-concave slices outward from their peak, where differences would cancel."""
    left, right = a, b
    while right - left > 1e-5 * s:
        third = (right - left) / 3
        if _log_slice(left + third, c, d, r, s) < _log_slice(right - third, c, d, r, s):
            left += third
        else:
            right -= third
    peak = 0.5 * (left + right)
    top, total = _log_slice(peak, c, d, r, s), 0.0
    for end in (a, b):
        reach = max(min(end - peak, 10.0), -10.0)
        while _log_slice(peak + 0.7 * reach, c, d, r, s) < top - 40:
            reach *= 0.7
        for j in range(len(NODES)):
            height = _log_slice(peak + 0.5 * reach * (NODES[j] + 1), c, d, r, s)
            total += 0.5 * abs(reach) * WEIGHTS[j] * math.exp(height - top)
    return top + math.log(total)


@compiled
def log_rectangle(arguments: Array) -> Array:
    """Arguments: the ends of X's interval, those of Y's, and the correlation."""
    out = np.full((6, arguments.shape[1]), np.nan)
    for i in range(arguments.shape[1]):
        a, b, c, d = arguments[0, i], arguments[1, i], arguments[2, i], arguments[3, i]
        r = arguments[4, i]
        if not (-1e8 < a < b < 1e8 and -1e8 < c < d < 1e8 and abs(r) < 1 - 1e-12):
            continue
        s = math.sqrt(1 - r * r)
        p = _quadrant(b, d, r, s) - _quadrant(a, d, r, s)
        p += _quadrant(a, c, r, s) - _quadrant(b, c, r, s)
        value = math.log(p) if p > 1e-5 else _log_small_rectangle(a, b, c, d, r, s)
        out[0, i], out[5, i] = value, 0.0
        out[1, i] = -math.exp(_log_slice(a, c, d, r, s) - value)
        out[2, i] = math.exp(_log_slice(b, c, d, r, s) - value)
        out[3, i] = -math.exp(_log_slice(c, a, b, r, s) - value)
        out[4, i] = math.exp(_log_slice(d, a, b, r, s) - value)
        for x, y, sign in ((a, c, 1.0), (a, d, -1.0), (b, c, -1.0), (b, d, 1.0)):
            out[5, i] += sign * math.exp(_log_phi(x) + _log_phi((y - r * x) / s) - value) / s
    return out


@compiled
def _truncated(lower: float, upper: float, share: float) -> tuple[float, float]:
    """An interval's log probability, and the point with `share` of that probability below it."""
    sign = 1.0
    if lower + upper > 0:
        sign, lower, upper, share = -1.0, -upper, -lower, 1 - share
    if upper > -25:
        below = _ndtr(lower)
        inside = _ndtr(upper) - below
        return math.log(inside), sign * _ndtri(min(below + share * inside, 1 - 1e-16), 0)
    top = _log_ndtr(upper, 0)
    inside = -math.expm1(_log_ndtr(lower, 0) - top)
    return top + math.log(inside), sign * _ndtri_exp(top + math.log1p((share - 1) * inside), 0)


@compiled
def log_ghk(arguments: Array) -> Array:
    """Arguments: k lower ends, k upper ends, and a Cholesky factor's triangle row by row."""
    return _ghk(arguments, False)


@compiled
def log_ghk_rough(arguments: Array) -> Array:
    """The same on few points, which is enough to steer a search."""
    return _ghk(arguments, True)


@compiled
def _tilt(row: Array, k: int, tilt: Array) -> None:
    """Fill in the mean of each normal that GHK draws: 0, unless a later interval is far out.

    Draws around 0 would then miss where the probability lies. The box's most likely point is
    e = L'f for forces f on its faces, and later faces pull e[j] by the sum of L[i, j] f[i], i > j.
    """
    point, force = np.zeros((2, k))
    for _ in range(200):
        moved = 0.0
        for i in range(k):
            own = row[2 * k + i * (i + 1) // 2 :]
            value = variance = 0.0
            for j in range(i + 1):
                value, variance = value + own[j] * point[j], variance + own[j] * own[j]
            free = value - force[i] * variance
            step = (min(max(free, row[i]), row[k + i]) - value) / variance
            force[i], moved = force[i] + step, max(moved, abs(step))
            for j in range(i + 1):
                point[j] += step * own[j]
        if not moved > 1e-6:
            break
    # Ordinary rows are left alone, so that their slopes are exactly those of their values.
    strength = min(max((math.sqrt(np.sum(point * point)) - 6) / 2, 0.0), 1.0)
    tilt[k - 1] = 0.0
    for j in range(k - 1):
        tilt[j] = strength * (point[j] - force[j] * row[2 * k + j * (j + 3) // 2])


@compiled
def _ghk(arguments: Array, rough: bool) -> Array:
    size = arguments.shape[0]
    k = round((math.sqrt(25 + 8 * size) - 5) / 2)
    shares, log_weights = _ghk_points(k - 1, rough)
    out = np.zeros((size + 1, arguments.shape[1]))
    lower, upper, log_p, draw, pull, tilt = np.empty((6, k))
    slopes = np.empty(size)
    for i in range(arguments.shape[1]):
        row = arguments[:, i]
        top, total = -np.inf, 0.0
        slopes[:] = 0.0
        _tilt(row, k, tilt)
        for point in range(len(log_weights)):
            value = log_weights[point]
            for j in range(k):
                at = 2 * k + j * (j + 1) // 2
                mean = 0.0
                for m in range(j):
                    mean += row[at + m] * draw[m]
                lower[j] = (row[j] - mean) / row[at + j]
                upper[j] = (row[k + j] - mean) / row[at + j]
                if j < k - 1:
                    ends = lower[j] - tilt[j], upper[j] - tilt[j]
                    log_p[j], draw[j] = _truncated(ends[0], ends[1], shares[point, j])
                    value -= tilt[j] * (draw[j] + tilt[j] / 2)
                    draw[j] += tilt[j]
                else:
                    log_p[j] = _log_interval(lower[j], upper[j])
                value += log_p[j]
            if value > top:
                shrink = math.exp(top - value)
                slopes *= shrink
                top, total = value, total * shrink
            weight = math.exp(value - top)
            total += weight
            for j in range(k):
                pull[j] = -weight * tilt[j]
            for j in range(k - 1, -1, -1):
                at = 2 * k + j * (j + 1) // 2
                by_lower = -math.exp(_log_phi(lower[j] - tilt[j]) - log_p[j])
                by_upper = math.exp(_log_phi(upper[j] - tilt[j]) - log_p[j])
                through = 0.0
                if j < k - 1:
                    through = pull[j] * math.exp(log_p[j] - _log_phi(draw[j] - tilt[j]))
                share = shares[point, j] if j < k - 1 else 0.0
                by_lower *= (weight - through * (1 - share)) / row[at + j]
                by_upper *= (weight + through * share) / row[at + j]
                slopes[j] += by_lower
                slopes[k + j] += by_upper
                slopes[at + j] -= by_lower * lower[j] + by_upper * upper[j]
                for m in range(j):
                    slopes[at + m] -= (by_lower + by_upper) * draw[m]
                    pull[m] -= (by_lower + by_upper) * row[at + m]
        out[0, i] = top + math.log(total)
        for j in range(size):
            out[j + 1, i] = slopes[j] / total
    return out


@compiled
def _ghk_points(dimensions: int, rough: bool) -> tuple[Array, Array]:
    """Lattice points in the unit cube and their log weights; see `lattice`."""
    rule = LATTICE[0 if rough else min(max(dimensions - 1, 1), 3)]
    count = rule[0]
    shares, log_weights = np.empty((count, dimensions)), np.full(count, -math.log(count))
    for point in range(count):
        for j in range(dimensions):
            # Each axis is shifted, or the first point would sit in a corner of the cube.
            shift = int(count * ((j + 1) * 0.6180339887498949 % 1))
            u = ((point * rule[1 + j % (len(rule) - 1)] + shift) % count + 0.25) / count
            if dimensions <= 2 and not rough:
                shares[point, j] = u - math.sin(2 * math.pi * u) / (2 * math.pi)
                log_weights[point] += math.log(1 - math.cos(2 * math.pi * u))
            else:
                shares[point, j] = 1 - abs(2 * u - 1)
    return shares, log_weights


@compiled
def counts_reached(left: Array, chance: Array, a: Array, b: Array) -> Array:
    """The counts at which probabilities have used up `left`, or NaN if that takes long.

    P(1) is `chance`, and P(k) / P(k - 1) = a + b / k. Unlike the other kernels it has no slopes.
    """
    found = np.full(len(left), np.nan)
    for i in range(len(left)):
        rest, step = left[i], chance[i]
        for k in range(1, 2000):
            rest -= step
            if not rest > 0:
                found[i] = k
                break
            step *= a[i] + b[i] / (k + 1)
    return found


@compiled
def _consul_term(log_a: float, b: float, y: float) -> tuple[float, float, float]:
    """log(a (a + b y)^(y - 1) exp(-a - b y) / y!), and its slopes in log a and in b."""
    a = math.exp(log_a)
    if y == 0:
        return -a, -a, 0.0
    if y == 1:
        return log_a - a - b, 1 - a, -1.0
    at = a + b * y
    if not at > 0:
        return -np.inf, 0.0, 0.0
    value = log_a + (y - 1) * math.log(at) - at - math.lgamma(y + 1)
    by_a, by_b = 1 + (y - 1) * a / at - a, y * ((y - 1) / at - 1)
    if at < -b:  # the last count fades in smoothly, since Laplace's method fails at a kink
        u = at / -b
        fade = u**4 * (35 + u * (u * (70 - 20 * u) - 84))
        rise = 140 * (u * (1 - u)) ** 3 / fade
        return value + math.log(fade), by_a - rise * a / b, by_b + rise * a / (b * b)
    return value, by_a, by_b


@compiled
def _consul_sum(log_a: float, b: float, y: float, step: float) -> tuple[float, float, float]:
    """As `_consul_term`, for the sum of the terms from y on in one direction."""
    top, total, by_a, by_b = -np.inf, 0.0, 0.0, 0.0
    for _ in range(MOST_TERMS):
        value, first, second = _consul_term(log_a, b, y) if y >= 0 else (-np.inf, 0.0, 0.0)
        if not value > top - 40:
            break
        if value > top:
            shrink = math.exp(top - value)
            top, total, by_a, by_b = value, total * shrink, by_a * shrink, by_b * shrink
        share = math.exp(value - top)
        y, total, by_a, by_b = y + step, total + share, by_a + share * first, by_b + share * second
    return (top + math.log(total), by_a / total, by_b / total) if total else (-np.inf, 0.0, 0.0)


@compiled
def _consul_total(log_a: float, b: float) -> tuple[float, float, float]:
    """The same for all terms. They add up to 1 unless the counts end early."""
    short = b < 0 and math.exp(log_a) < 40 * b * (b - 1)
    return _consul_sum(log_a, b, 0.0, 1.0) if short else (0.0, 0.0, 0.0)


@compiled
def log_consul(arguments: Array) -> Array:
    """Arguments: log a, b and the count. The generalised Poisson's log probability."""
    out = np.zeros((4, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        log_a, b, y = arguments[0, i], arguments[1, i], arguments[2, i]
        term, total = _consul_term(log_a, b, y), _consul_total(log_a, b)
        out[0, i], out[1, i], out[2, i] = term[0] - total[0], term[1] - total[1], term[2] - total[2]
    return out


@compiled
def consul_score(arguments: Array) -> Array:
    """The same arguments. Its normal score, which is 37 from the last possible count on."""
    out = np.zeros((4, arguments.shape[1]))
    for i in range(arguments.shape[1]):
        log_a, b, y = arguments[0, i], arguments[1, i], arguments[2, i]
        mean, total = math.exp(log_a) / (1 - b), _consul_total(log_a, b)
        # A long upper tail is slow to add up, so it is used only where 1 - CDF would lose digits.
        sign, tail = 1.0, (0.0, 0.0, 0.0)
        if y < mean or (b > 0.5 and y < MOST_TERMS):
            tail = _consul_sum(log_a, b, y, -1.0)
        if not -np.inf < tail[0] - total[0] < -1e-4 or (y >= mean and b <= 0.5):
            sign, tail = -1.0, _consul_sum(log_a, b, y + 1, 1.0)
        z, rise = _score(tail[0] - total[0]) if tail[0] > -np.inf else (-37.0, 0.0)
        out[0, i] = sign * z if np.isfinite(log_a + b) else np.nan
        out[1, i], out[2, i] = (
            sign * rise * (tail[1] - total[1]),
            sign * rise * (tail[2] - total[2]),
        )
    return out


@compiled
def _wright_terms(log_z: float, shape: float) -> Array:
    """The j for which z^j / (j! Gamma(j shape)) counts. Where they are many, every few will do."""
    peak = math.exp(min((log_z - shape * math.log(shape)) / (1 + shape), 35.0))
    reach, step = 9 * math.sqrt(peak) + 7, max(np.floor(math.sqrt(peak / (1 + shape)) / 2), 1.0)
    return np.arange(max(np.floor(peak - reach), 1.0), peak + reach, step)


@compiled
def log_wright(arguments: Array) -> Array:
    """Arguments: log z, and a shape. The log of the sum over j > 0 of z^j / (j! Gamma(j shape))."""
    out = np.full((3, arguments.shape[1]), np.nan)
    for i in range(arguments.shape[1]):
        log_z, shape = arguments[0, i], arguments[1, i]
        if not (abs(log_z) < np.inf and 0 < shape < np.inf):
            continue
        counts = _wright_terms(log_z, shape)
        logs = np.array([j * log_z - math.lgamma(j + 1) - math.lgamma(j * shape) for j in counts])
        top, total, mean, by_shape = logs.max(), 0.0, 0.0, 0.0
        for k, j in enumerate(counts):
            if logs[k] > top - 40:
                share = math.exp(logs[k] - top)
                total, mean = total + share, mean + share * j
                by_shape -= share * j * _psi(j * shape, 0)
        out[0, i] = top + math.log(total * (counts[1] - counts[0]))
        out[1, i], out[2, i] = mean / total, by_shape / total
    return out


@compiled
def compound_score(arguments: Array) -> Array:
    """Arguments: log rate, shape and log x. The score of a Poisson number of unit gammas' sum."""
    out = np.full((4, arguments.shape[1]), np.nan)
    for i in range(arguments.shape[1]):
        log_rate, shape, log_x = arguments[0, i], arguments[1, i], arguments[2, i]
        if not (abs(log_rate + log_x) < np.inf and 0 < shape < np.inf):
            continue
        rate, x = math.exp(log_rate), math.exp(max(log_x, -700.0))
        counts = _wright_terms(log_rate + shape * log_x, shape)
        sign, log_step = (1.0 if x < rate * shape and rate > 0.7 else -1.0), 0.0
        if (rate < 30 and counts[-1] < 100) or counts[1] - counts[0] == 1:
            last = counts[-1] if sign > 0 else max(counts[-1], rate + 9 * math.sqrt(rate) + 7)
            counts = np.arange(counts[0], last + 1)
        else:
            log_step = math.log(counts[1] - counts[0])
        points = np.empty((2, len(counts)))
        points[0], points[1] = counts * shape, x
        scores = gamma_score(points)
        chances = np.array([j * log_rate - rate - math.lgamma(j + 1) + log_step for j in counts])
        logs = chances + np.array([_log_ndtr(sign * z, 0) for z in scores[0]])
        top = max(logs.max(), -rate) if sign > 0 else logs.max()
        shares, none = np.exp(logs - top), math.exp(-rate - top) if sign > 0 else 0.0
        total, rises = (
            shares.sum() + none,
            np.exp(chances - scores[0] ** 2 / 2 - LOG_ROOT_2PI - top),
        )
        out[0, i], rise = _score(top + math.log(total))
        out[0, i] *= sign
        out[1, i] = sign * rise * (np.sum(shares * counts) / total - rate)
        out[2, i] = rise * np.sum(rises * scores[1] * counts) / total
        out[3, i] = rise * np.sum(rises * scores[2]) * x / total
    return out
