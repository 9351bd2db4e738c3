"""`Parameter`: the name, kind and scale of one entry of `theta`."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_psem.families.links import LINKS, Link

KINDS = ("slopes", "intercepts", "dispersions", "random", "dependence", "loadings")

Key = tuple[str | None, str]
"""A parameter's group and label."""


@dataclass(frozen=True)
class Parameter:
    """One entry of `theta`. `owner` is the response that it belongs to, or the first of them."""

    label: str
    group: str | None
    kind: str
    owner: str
    link: Link = LINKS["identity"]
    partial: bool = False
    """Whether `theta` holds this correlation given other random effects."""

    @property
    def key(self) -> Key:
        """What names it within a model."""
        return self.group, self.label

    @property
    def is_coefficient(self) -> bool:
        """Whether it is a term of a formula."""
        return self.link.name == "identity" and self.kind not in ("dependence", "smooth")

    @property
    def is_path(self) -> bool:
        """Whether it is a slope or a loading."""
        return self.kind in ("slopes", "loadings")

    def __str__(self) -> str:
        return self.label if self.group is None else f"{self.label} in group {self.group}"
