"""Write the examples' data. All of it is simulated, from fixed seeds."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats


def uniforms(rng, n, correlation):
    """Columns of uniform values that a Gaussian copula joins."""
    root = np.linalg.cholesky(correlation)
    return special.ndtr(root @ rng.standard_normal((len(root), n)))


def gamma(u, mean, shape):
    return stats.gamma.ppf(u, shape, scale=mean / shape)


def negative_binomial(u, mean, theta):
    return stats.nbinom.ppf(u, theta, theta / (theta + mean)).astype(int)


def meadow(rng, n=200):
    """The model in meadow.txt."""
    rain, grazing = rng.normal(800, 120, n).round(), rng.uniform(0, 3, n)
    minutes = rng.choice([10, 15, 20], n)
    u, v = uniforms(rng, n, [[1, 0.5], [0.5, 1]])
    biomass = gamma(u, np.exp(4.5 + 0.0015 * rain - 0.3 * grazing), 8)
    mean_cover = special.expit(1.2 - 0.6 * grazing)
    cover = stats.beta.ppf(v, 15 * mean_cover, 15 * (1 - mean_cover))
    flowers = negative_binomial(rng.random(n), np.exp(-1.5 + 0.85 * np.log(biomass)), 5)
    bees = rng.poisson(minutes * np.exp(-3 + 0.6 * np.log1p(flowers) + 0.8 * cover))
    columns = {"rain": rain, "grazing": grazing, "minutes": minutes, "biomass": biomass}
    return pd.DataFrame(columns | {"cover": cover, "flowers": flowers, "bees": bees})


def food_web(rng, n=80):
    """Table 3 of Douma & Shipley (2023), as food_web.txt writes it."""
    correlation = np.eye(10)
    for i, j, r in ((0, 1, 0.40), (0, 2, 0.14), (4, 5, 0.20), (6, 7, 0.32)):
        correlation[i, j] = correlation[j, i] = r
    u, d = uniforms(rng, n, correlation), {}
    d["diversity"] = negative_binomial(u[9], np.exp(2.42), 0.75)
    species = d["diversity"] + 1
    plants = d["plants"] = gamma(u[3], 171.87 * species**0.28, 57.57)
    herbivores = d["herbivores"] = gamma(u[4], 165.18 * plants**0.16 + 78 * species**0.56, 71.67)
    d["litter"] = gamma(u[5], 1.64 * plants**0.3 + 1.22 * species**0.22, 3.95)
    mean = np.exp(4.18 + 7.67e-4 * herbivores + 1.3e-3 * plants)
    d["parasitoids"] = negative_binomial(u[0], mean, 1.54)
    d["carnivores"] = gamma(u[1], 2.37 * plants**0.13 + 0.27 * herbivores**0.28, 4.9)
    d["omnivores"] = gamma(u[2], np.exp(2.92 + 2.94e-3 * d["carnivores"]), 7.75)
    d["saprophages"] = negative_binomial(u[6], np.exp(1.77 + 0.015 * d["litter"]), 1.94)
    d["grazers"] = negative_binomial(u[7], 3.15 + species**0.24, 1.07)
    mean = 1.28 * d["saprophages"] ** 0.75 + 4.41 * (d["grazers"] + 1) ** 0.54
    d["predators"] = negative_binomial(u[8], mean, 1.12)
    return pd.DataFrame(d)


def arctic(rng, n=120):
    """The graph in arctic.txt, with made-up strengths."""

    def noisy(mean, sd=0.7):
        return rng.normal(mean, sd, n)

    def share(eta):
        return rng.beta(30 * special.expit(eta), 30 * special.expit(-eta))

    annual = noisy(0, 1)
    d = {f"{season}_ao": noisy(0.7 * annual) for season in ("winter", "spring", "summer")}
    d["temperature"], d["precipitation"] = noisy(-0.6 * d["summer_ao"]), noisy(0.5 * d["summer_ao"])
    d["lemmings"] = noisy(-0.6 * d["winter_ao"])
    eaten = noisy(0.8 * d["lemmings"])
    eggs = noisy(-0.6 * eaten - 0.6 * noisy(0.6 * d["temperature"] + 0.5 * d["precipitation"]), 0.4)
    d["fox_breeding"] = share(0.7 * eaten - 1)
    d["goose_nesting"] = share(0.6 - 0.7 * eggs - 0.3 * d["spring_ao"])
    return pd.DataFrame(d)


def dormouse(rng, animals=120):
    """Animals of two sexes, seen in several of 11 years, on three diets."""
    animal = np.repeat(np.arange(animals), 5)
    n, male = len(animal), animal % 5 < 3
    age = rng.integers(1, 5, animals)[animal] + np.arange(n) % 5
    year, diet = rng.integers(7, size=animals)[animal] + np.arange(n) % 5, rng.integers(3, size=n)

    def groups(sd):
        return sum(rng.normal(0, sd, g.max() + 1)[g] for g in (animal, year, diet))

    mass = 110 + 4 * age + groups(6) + rng.normal(0, np.where(male, 14, 8))
    bred = rng.binomial(1, special.expit(np.where(male, 0.2, 0.8) * (age - 4) + groups(0.6)))
    onset = 250 - 3 * age + 18 * bred + groups(5) + rng.normal(0, 9, n)
    duration = 400 - 0.8 * onset + 0.15 * mass + groups(4) + rng.normal(0, 7, n)
    d = {"sex": np.where(male, "male", "female"), "animal": animal + 1, "year": 2005 + year}
    d |= {"diet": np.array(["lean", "medium", "rich"])[diet], "age": age, "mass": mass}
    return pd.DataFrame(d | {"bred": bred, "onset": onset, "duration": duration})


def woodland(rng):
    """Two tables: 14 woods, and 6 to 15 plots in each."""
    rain, sizes = rng.normal(800, 120, 14), rng.integers(6, 16, 14)
    soil = 2 + 0.006 * rain + rng.normal(0, 0.5, 14)
    of = np.repeat(np.arange(14), sizes)
    shade = rng.uniform(0.1, 0.9, len(of))
    herbs = (4 * soil + rng.normal(0, 1.5, 14))[of] - 10 * shade + rng.normal(0, 3, len(of))
    birds = rng.poisson(np.exp(0.5 + 0.08 * np.bincount(of, herbs) / sizes))
    site = np.array([f"wood {k + 1}" for k in range(14)])
    return {
        "plots": pd.DataFrame({"site": site[of], "shade": shade, "herbs": herbs}),
        "sites": pd.DataFrame({"site": site, "rain": rain, "soil": soil, "birds": birds}),
    }


def voles(rng, sites=10, years=20):
    """The log density of voles, and counts of the weasels that eat them."""
    density, weasels, rows = rng.normal(3, 0.5, sites), rng.poisson(5, sites), []
    for year in range(2001, 2001 + years):
        seed = rng.normal(size=sites)
        mean = 2.3 + 0.5 * density - 0.45 * np.log1p(weasels) + 0.3 * seed
        weasels, density = rng.poisson(np.exp(0.7 * density - 0.5)), rng.normal(mean, 0.3)
        own = {"site": np.arange(sites) + 1, "year": year, "seed": seed, "voles": density}
        rows.append(pd.DataFrame(own | {"weasels": weasels}))
    return pd.concat(rows)


def plants(rng, n=250):
    """Three signs of a vigour that was not measured, and survival."""
    rain = rng.normal(800, 120, n)
    vigour = rng.normal(0.04 * (rain - 800), 6)
    d = {"rain": rain, "height": rng.normal(40 + vigour, 6)}
    d["seeds"] = rng.poisson(np.exp(1.2 + 0.07 * vigour))
    d["flowered"] = rng.binomial(1, special.expit(0.2 * vigour))
    return pd.DataFrame(d | {"alive": rng.binomial(1, special.expit(0.5 + 0.15 * vigour))})


# At 80 rows, the food web's sums of powers have no finite ML estimate in about half of all samples.
# Its seed gives one where they do.
SEEDS = {meadow: 1, food_web: 6, arctic: 1, dormouse: 1, woodland: 1, voles: 1, plants: 1}

if __name__ == "__main__":
    for example, seed in SEEDS.items():
        made = example(np.random.default_rng(seed))
        for part, table in made.items() if isinstance(made, dict) else [("", made)]:
            path = Path(__file__).with_name(f"{example.__name__}_{part}".rstrip("_") + ".csv")
            table.to_csv(path, index=False, float_format="%.5g")
