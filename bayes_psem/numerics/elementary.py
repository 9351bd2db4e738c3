"""Functions as plain arithmetic in LLVM's text. A loop that calls libm cannot be vectorised.

    exp(x) = 2^k exp(r),  x = k log 2 + r,  with exp(r) by its Taylor series
    log(x) = k log 2 + 2 atanh(s),  x = 2^k m,  s = (m - 1) / (m + 1),  with atanh by its series
    gammaln(x) = gammaln(x + 8) - log(x (x + 1) ... (x + 7)),  then by Stirling's series (DLMF 5.11)

exp and log are accurate to a few units in the last place, and treat values under 1e-307 as zero.
gammaln and its derivative psi are accurate to about 1e-14, and take no negative value.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence

_LOG2_HIGH, _LOG2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_CONSTANT = (math.log(2 * math.pi) - 1) / 2
_ROUNDER = 1.5 * 2**52
"""Adding this leaves a number's nearest integer in the low bits."""


def literal(value: float) -> str:
    """A double, exactly."""
    return f"0x{struct.unpack('>Q', struct.pack('>d', value))[0]:016X}"


def _horner(name: str, x: str, coefficients: Sequence[float]) -> str:
    """Lines that end in `%name0`, the polynomial with the constant term first."""
    lines, value = [], literal(coefficients[-1])
    for k in reversed(range(len(coefficients) - 1)):
        lines.append(
            f"%{name}{k} = call double @llvm.fmuladd.f64(double {value}, double {x}, double "
            f"{literal(coefficients[k])})"
        )
        value = f"%{name}{k}"
    return "\n".join(lines)


_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_SHIFTED = f"""%small = fcmp olt double %x, 8.0
%raised = fadd double %x, 8.0
%y = select i1 %small, double %raised, double %x
%log = call double @own.log(double %y)
%inverse = fdiv double 1.0, %y
%square = fmul double %inverse, %inverse
%seventh = fadd double %x, 7.0
%t = fmul double %x, %seventh
{_horner("rising", "%t", [0, 720, 252, 28, 1])}
%negative = fcmp olt double %x, 0.0"""
"""With t = x (x + 7), the product of the eight factors is t (t + 6) (t + 10) (t + 12)."""

DEFINITIONS = f"""
declare double @llvm.fmuladd.f64(double, double, double)

define internal double @own.exp(double %x) alwaysinline {{
%scaled = fmul double %x, {literal(1 / math.log(2))}
%rounded = fadd double %scaled, {literal(_ROUNDER)}
%k = fsub double %rounded, {literal(_ROUNDER)}
%near = call double @llvm.fmuladd.f64(double %k, double {literal(-_LOG2_HIGH)}, double %x)
%r = call double @llvm.fmuladd.f64(double %k, double {literal(-_LOG2_LOW)}, double %near)
{_horner("p", "%r", [1 / math.factorial(k) for k in range(13)])}
%bits = bitcast double %rounded to i64
%biased = add i64 %bits, 1023
%shifted = shl i64 %biased, 52
%power = bitcast i64 %shifted to double
%value = fmul double %p0, %power
%small = fcmp olt double %x, {literal(-708)}
%large = fcmp ogt double %x, {literal(709)}
%floored = select i1 %small, double 0.0, double %value
%result = select i1 %large, double {literal(math.inf)}, double %floored
ret double %result
}}

define internal double @own.log(double %x) alwaysinline {{
%bits = bitcast double %x to i64
%moved = add i64 %bits, {0x3FF0000000000000 - int(literal(math.sqrt(0.5)), 16)}
%field = lshr i64 %moved, 52
%tagged = or i64 %field, {int(literal(2**52), 16)}
%float = bitcast i64 %tagged to double
%k = fsub double %float, {literal(2**52 + 1023)}
%fraction = and i64 %moved, {2**52 - 1}
%restored = add i64 %fraction, {int(literal(math.sqrt(0.5)), 16)}
%m = bitcast i64 %restored to double
%above = fsub double %m, 1.0
%sum = fadd double %m, 1.0
%s = fdiv double %above, %sum
%square = fmul double %s, %s
{_horner("p", "%square", [2 / (2 * k + 1) for k in range(10)])}
%series = fmul double %s, %p0
%value = call double @llvm.fmuladd.f64(double %k, double {literal(math.log(2))}, double %series)
%ordinary = fcmp olt double %x, {literal(math.inf)}
%capped = select i1 %ordinary, double %value, double %x
%tiny = fcmp olt double %x, {literal(2.3e-308)}
%floored = select i1 %tiny, double {literal(-math.inf)}, double %capped
%negative = fcmp olt double %x, 0.0
%result = select i1 %negative, double {literal(math.nan)}, double %floored
ret double %result
}}

define internal double @own.gammaln(double %x) alwaysinline {{
{_SHIFTED}
{_horner("p", "%square", [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)])}
%series = call double @llvm.fmuladd.f64(double %p0, double %inverse, double {literal(_CONSTANT)})
%power = fsub double %y, 0.5
%reduced = fsub double %log, 1.0
%stirling = call double @llvm.fmuladd.f64(double %power, double %reduced, double %series)
%product = select i1 %small, double %rising0, double 1.0
%shift = call double @own.log(double %product)
%value = fsub double %stirling, %shift
%result = select i1 %negative, double {literal(math.nan)}, double %value
ret double %result
}}

define internal double @own.psi(double %x) alwaysinline {{
{_SHIFTED}
{_horner("p", "%square", [0, *(-b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))])}
%series = call double @llvm.fmuladd.f64(double %inverse, double -0.5, double %p0)
%stirling = fadd double %log, %series
{_horner("slope", "%t", [720, 504, 84, 4])}
%inner = fadd double %x, %seventh
%chained = fmul double %slope0, %inner
%ratio = fdiv double %chained, %rising0
%shift = select i1 %small, double %ratio, double 0.0
%value = fsub double %stirling, %shift
%result = select i1 %negative, double {literal(math.nan)}, double %value
ret double %result
}}
"""
