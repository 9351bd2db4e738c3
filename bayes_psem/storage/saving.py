"""`save` and `read`. Estimates and draws are stored by their labels, and nothing is refitted."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels.plan import plan_all
from bayes_psem.compiler.district import District
from bayes_psem.compiler.integration import with_points
from bayes_psem.draws import Draws
from bayes_psem.errors import DataError, PsemError
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.optima import Optima
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.inference.refits import Refits
from bayes_psem.likelihood.infinite.thresholds import separation_of
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.storage import archive
from bayes_psem.storage.first_splines import from_first_splines
from bayes_psem.storage.migrations import saved_version
from bayes_psem.storage.models import model_from, model_parts, plain, restored

if TYPE_CHECKING:
    from bayes_psem.inference.posterior_draws import PosteriorDraws

_SCALARS = ("loglik", "method", "df_residual", "unsettled", "unused")
_ARRAYS = {"theta": "theta", "root": "root", "wobble": "covariance_slopes", "shrunk": "shrunk"}
"""An optimum's fields, by the names that they have in a file."""


def _layout(district: District) -> dict[str, Any]:
    """What the stored arrays' axes mean."""
    return {
        "parameters": [[p.group, p.label, p.link.name] for p in district.parameters],
        "effects": [
            [term.name, [e.label for e in term.effects], len(term.levels)]
            for term in district.random
        ],
        "rows": len(district.table),
    }


def _coordinates(district: District) -> dict[str, Any]:
    """What the stored parameters are measured from."""
    centring = [None if t.centring is None else t.centring.tolist() for t in district.random]
    return {"centring": centring, "aliased": bool(district.aliases), "points": district.points}


def _as_fitted(district: District, about: Mapping[str, Any], model: PreparedModel) -> District:
    """The district with the `_coordinates` in which its results were found."""
    terms = []
    for term, own in zip(district.random, about["centring"], strict=True):
        size, matrix = len(term.effects), None if own is None else np.array(own, dtype=float)
        if matrix is not None and not (
            np.isfinite(matrix).all() and np.array_equal(np.tril(matrix), np.eye(size))
        ):
            raise ValueError(f"the centring of '{term.name}' is not valid")
        terms.append(replace(term, centring=matrix))
    if district.aliases and not about["aliased"]:
        source, fixed = model.problem.constraints.layout(district.parameters)
        district = replace(district, source=source, fixed=fixed, aliases=())
    return with_points(replace(district, random=tuple(terms)), int(about.get("points", 1)))


def _optimum_parts(optimum: Optimum) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: x for name, own in _ARRAYS.items() if (x := getattr(optimum, own)) is not None}
    for name in ("effects", "effect_sds"):
        arrays |= {f"{name}/{k}": x for k, x in enumerate(getattr(optimum, name))}
    about = {name: plain(getattr(optimum, name)) for name in _SCALARS}
    about["notes"] = plain(tuple(map(str, optimum.notes)))
    about["note_kinds"] = [[note.kind.name, note.place, note.plural] for note in optimum.notes]
    return about | {"separated": optimum.separation is not None}, arrays


def _notes(about: Mapping[str, Any]) -> tuple[Note, ...]:
    texts = restored(about["notes"])
    kinds = about.get("note_kinds", [["OTHER", "", ""]] * len(texts))
    return tuple(
        Note(Kind[kind], str(place), text, str(plural))
        for text, (kind, place, plural) in zip(texts, kinds, strict=True)
    )


def _sampled_parts(sampled: Sampled) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {"theta": sampled.draws.theta} | {
        f"stats/{name}": x for name, x in sampled.stats.items()
    }
    arrays |= {f"effects/{k}": x for k, x in enumerate(sampled.draws.effects)}
    arrays |= {f"imputed/{k}": x for k, x in enumerate(sampled.imputed.values())}
    return {
        "notes": list(sampled.notes),
        "stats": list(sampled.stats),
        "imputed": list(sampled.imputed),
        "fallback": sampled.fallback,
        "doubt": sampled.doubt,
    }, arrays


def save(result: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a fit or a posterior."""
    model, members = model_parts(result.model)
    if isinstance(result, Optima):
        record = {"kind": "fit", "method": result.asked}
        parts = [(o.district, *_optimum_parts(o)) for o in result.optima]
    else:
        posterior = cast("PosteriorDraws", result)
        record = {"kind": "posterior", "settings": plain(vars(posterior.settings))}
        parts = [(s.draws.district, *_sampled_parts(s)) for s in posterior.sampled]
    if isinstance(result, Refits):
        record["bootstrap"] = plain(result.about)
        for (_, _, arrays), thetas, ends in zip(parts, result.thetas, result.ends, strict=True):
            arrays |= {"refits": thetas, "refit_ends": ends}
    for k, (_, _, arrays) in enumerate(parts):
        members |= {f"district/{k}/{name}.npy": x for name, x in arrays.items()}
    districts = [_layout(d) | _coordinates(d) | about for d, about, _ in parts]
    archive.write(path, record | {"model": model, "districts": districts}, members)


class _Stored:
    """One district's entry, checked against the district that its model compiles to."""

    def __init__(
        self, k: int, about: Mapping[str, Any], members: Mapping[str, Any], district: District
    ) -> None:
        prefix, self.about, self.district = f"district/{k}/", about, district
        self.arrays = {n[len(prefix) : -4]: x for n, x in members.items() if n.startswith(prefix)}
        if any(about[name] != value for name, value in _layout(district).items()):
            raise ValueError(f"the results of '{district.name}' do not match its model and data")

    def shaped(self, name: str, *shape: int) -> Any:
        if self.arrays[name].shape != shape:
            raise ValueError(f"'{name}' of '{self.district.name}' has the wrong shape")
        return self.arrays[name]

    def by_term(self, name: str, *leading: int) -> list[Any]:
        terms = enumerate(self.district.random)
        return [
            self.shaped(f"{name}/{k}", *leading, len(t.levels), len(t.effects)) for k, t in terms
        ]

    def rows_of_theta(self, name: str) -> Any:
        return self.shaped(name, len(self.arrays[name]), len(self.district.parameters))

    def change_basis(self, change: Array) -> None:
        """Multiply every stored `theta` by a matrix."""
        self.arrays |= {
            n: x @ change.T for n in ("theta", "refits") if (x := self.arrays.get(n)) is not None
        }
        if "root" in self.arrays:
            self.arrays["root"] = change @ self.arrays["root"]

    def optimum(self) -> Optimum:
        size, arrays = len(self.district.parameters), self.arrays
        return Optimum(
            self.district,
            self.shaped("theta", size),
            self.shaped("root", size, np.shape(self.arrays["root"])[-1]),
            effects=self.by_term("effects"),
            effect_sds=self.by_term("effect_sds"),
            covariance_slopes=self.shaped("wobble", len(arrays["wobble"]), size, size)
            if "wobble" in arrays
            else None,
            shrunk=self.shaped("shrunk", size) if self.district.smooths else None,
            separation=separation_of(self.district) if self.about["separated"] else None,
            notes=_notes(self.about),
            **{name: restored(self.about[name]) for name in _SCALARS},
        )

    def sampled(self, settings: Settings) -> Sampled:
        count, shape = settings.chains * settings.draws, (settings.chains, settings.draws)
        theta = self.shaped("theta", count, len(self.district.parameters))
        return Sampled(
            Draws(self.district, theta, self.by_term("effects", count)),
            {name: self.shaped(f"stats/{name}", *shape) for name in self.about["stats"]},
            tuple(self.about["notes"]),
            {node: self.arrays[f"imputed/{k}"] for k, node in enumerate(self.about["imputed"])},
            *(str(self.about.get(name, "")) for name in ("fallback", "doubt")),
        )


def _result(
    model: PreparedModel, record: Mapping[str, Any], members: Mapping[str, Any]
) -> Optima | PosteriorDraws:
    fitted = record["kind"] == "fit"
    compiled = model.districts if fitted else model.sampled
    abouts = record["districts"]
    districts = [_as_fitted(d, own, model) for d, own in zip(compiled, abouts, strict=True)]
    stored = [_Stored(k, abouts[k], members, d.complete) for k, d in enumerate(districts)]
    for one, district in zip(stored, districts, strict=True):
        if saved_version(record) == 1 and district.smooths:
            one.change_basis(from_first_splines(district))
    if fitted:
        fit = Optima(model, [one.optimum() for one in stored], record["method"])
        if "bootstrap" in record:
            thetas = [one.rows_of_theta("refits") for one in stored]
            ends = [s.shaped("refit_ends", *t.shape) for s, t in zip(stored, thetas, strict=True)]
            return Refits(fit, thetas, ends, restored(record["bootstrap"]))
        return fit
    from bayes_psem.inference.posterior_draws import PosteriorDraws

    settings = Settings(**restored(record["settings"]))
    plans = plan_all(districts, model.priors)
    return PosteriorDraws(model, plans, [one.sampled(settings) for one in stored], settings)


def read(path: str | os.PathLike[str]) -> Optima | PosteriorDraws:
    """What `save` wrote. No code from the file is run."""
    record, members = archive.read(path)
    try:
        return _result(model_from(record["model"], members), record, members)
    except PsemError as error:
        raise DataError(f"The model in '{path}' cannot be rebuilt.\n{error}") from None
    except Exception as error:  # a damaged value may fail anywhere, in any way
        raise archive.damaged(path, error) from None
