"""From a model to its draws, keeping each district's as they finish."""

from __future__ import annotations

from bayes_psem import limits
from bayes_psem.bayes.samplers.jobs import sample_districts
from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.compiler.district import District
from bayes_psem.errors import FitError, warn, whole
from bayes_psem.inference.posterior_draws import PosteriorDraws
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.parallel import available_cores


def _width(district: District) -> int:
    """How many numbers one draw holds, with the sampler's statistics."""
    effects = sum(len(term.levels) * len(term.effects) for term in district.random)
    return (
        len(district.parameters) + effects + sum(int(m.sum()) for m in district.gaps.values()) + 20
    )


def sample(model: PreparedModel, settings: Settings, cores: int | None) -> PosteriorDraws:
    """Sample a model, and warn of whatever needs it."""
    cores = available_cores() if cores is None else whole("cores", cores)
    limits.check_memory(
        3 * settings.chains * settings.draws * sum(map(_width, model.sampled)),
        f"{settings.chains * settings.draws:,} draws of this model",
        "Ask for fewer draws or chains.",
    )
    plans, problem, kept = model.plans, model.problem, model.kept
    done = {plan: found for plan in plans if (found := kept.find(problem, settings, plan))}

    def finished(plan: Plan, sampled: Sampled) -> None:
        done[plan] = sampled
        kept.add(problem, settings, plan, sampled)

    try:
        sample_districts([p for p in plans if p not in done], settings, cores, finished)
    except KeyboardInterrupt:
        warn(f"{len(done)} of {len(plans)} districts are finished. The same call samples the rest.")
        raise
    except MemoryError as error:
        raise FitError(
            f"The memory ran out after {len(done)} of {len(plans)} districts. Free some, and the "
            "same call samples the rest; or ask for fewer draws or chains."
        ) from error
    kept.latest, kept.usable = kept.latest | kept.usable, {}
    posterior = PosteriorDraws(model, plans, [done[plan] for plan in plans], settings)
    for note in posterior.warnings:
        warn(note)
    return posterior
