"""What lavaan's users write: its looser layout is read, and its modifiers get our spelling."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.tokens import Token

Statement = list[Token]
_OPERATORS = ("=~", "<~", "~~", "~")


def _symbols(tokens: Statement) -> list[str]:
    return [token.text if token.kind == "symbol" else "" for token in tokens]


def _names(tokens: Statement) -> Statement | None:
    """The names of a plain sum, or None for anything else."""
    plain = all(token.kind in ("name", "quoted") for token in tokens[::2])
    return tokens[::2] if plain and len(tokens) % 2 and {*_symbols(tokens[1::2])} <= {"+"} else None


def _continued(statements: Sequence[Statement]) -> list[Statement]:
    """With a line that starts with `+` joined to the one before, and none that starts with `!`."""
    found: list[Statement] = []
    for tokens in (tokens for tokens in statements if _symbols(tokens)[0] != "!"):
        if found and (_symbols(tokens)[0] == "+" or _symbols(found[-1])[-2] in _OPERATORS):
            found[-1] = found[-1][:-1] + tokens
        else:
            found.append(tokens)
    return found


def _one_left_side(tokens: Statement) -> Iterator[Statement]:
    """`a + b ~ x` as two statements. `a ~~ a` is none, since variances are always free."""
    symbols = _symbols(tokens)
    at = next((k for k, symbol in enumerate(symbols) if symbol in _OPERATORS), None)
    if at is None or (left := _names(tokens[:at])) is None:
        yield tokens
        return
    right = _names(tokens[at + 1 : -1])
    for name in left:
        if symbols[at] == "~~" and right:
            yield from ([name, tokens[at], x, tokens[-1]] for x in right if x.text != name.text)
        else:
            yield [name, *tokens[at:]]


def plain_statements(statements: Sequence[Statement]) -> Sequence[Statement]:
    """Statements as the parser takes them.

    Only a text with `=~` or `<~` is read as loosely as lavaan would. Elsewhere such lines are more
    often mistakes, and get an error.
    """
    for token in (t for tokens in statements for t in tokens if _symbols([t]) == [":="]):
        raise token.at.error(
            "There are no defined parameters. After fitting, fit.effects() gives the indirect and "
            "total effects, and fit.hypothesis() any arithmetic of the parameters."
        )
    if not any({"=~", "<~"} & {*_symbols(tokens)} for tokens in statements):
        return statements
    found: dict[object, Statement] = {}
    for k, tokens in enumerate(own for s in _continued(statements) for own in _one_left_side(s)):
        operator = _symbols(tokens)[1]
        summed = operator in ("~", "=~", "<~") and tokens[0].kind != "symbol"
        if (key := (tokens[0].text, operator) if summed else k) in found:
            tokens = [*found[key][:-1], Token("symbol", "+", tokens[1].at), *tokens[2:]]
        found[key] = tokens
    return list(found.values())


def modifier_hint(modifier: str, label: str) -> str:
    """How to say what lavaan says with a label before a `*`."""
    return (
        f"If '{modifier}' is lavaan's label, leave it out: this parameter is called '{label}'. To "
        f"make two equal, pass equal=[('{label}', 'y ~ z')] to Model."
    )


def refuse_modifier(term: Expr, operator: str, left: str, first: bool = False) -> None:
    """Refuse lavaan's `1*x`, `NA*x` and `a*x`, unless that can be an interaction."""
    if not term.applies("*") or term.args[1].kind != "name":
        return
    modifier, name = term.args[0], term.args[1].head
    label = {"=~": f"{name} ~ {left}", "~~": f"{left} ~~ {name}"}.get(operator, f"{left} ~ {name}")
    if operator == "~~" and name == left:
        label = f"{left}[sigma]"
    if modifier.number == 1 and first:
        text = (
            f"The first {'loading' if operator == '=~' else 'weight'} is 1 already. Write {name}."
        )
    elif modifier.number is not None:
        text = (
            f"To hold a parameter at a value, write {name} here, and pass "
            f"fixed={{'{label}': {modifier.label}}} to Model."
        )
        if operator == "~~":
            text += " Ours is a standard deviation." if name == left else " Ours is a correlation."
            text += " A composite has no error in any case." * (
                name == left and not modifier.number
            )
    elif operator in ("~", "<~"):
        if not modifier.calls("c", "start", "label", "equal"):
            return
        text = f"{modifier_hint(modifier.label, label)} Across groups, use group_equal=."
    elif modifier.label == "NA":
        text = (
            "The first indicator always sets a latent's scale, so leave out 'NA*'. The "
            "std_estimate of coefs() gives every loading for a latent of variance 1."
        )
    else:
        text = modifier_hint(modifier.label, label)
    raise term.at.error(text)
