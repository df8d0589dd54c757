"""Three epidemics with published log-likelihoods, each written as its equations read."""

import math
import time
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp
from tables import example, header, main, over_seeds, row
from torch.distributions import NegativeBinomial, Normal

import skda

# The papers add this to every density, so that one odd report cannot rule a model out.
FLOOR = 1e-18


def consett():
    """Measles in a town in 1948, by weeks (King and Ionides' course on inference)."""

    def initial(p):
        return {"S": torch.round(p["susceptible"] * p["N"]), "I": 1, "recovered": 0}

    def step(x, p, dt, rng):
        infections = rng.binomial(x["S"], 1 - torch.exp(-p["beta"] * x["I"] / p["N"] * dt))
        recoveries = rng.binomial(x["I"], 1 - torch.exp(-p["gamma"] * dt))
        return {
            "S": x["S"] - infections,
            "I": x["I"] + infections - recoveries,
            "recovered": x["recovered"] + recoveries,
        }

    def reports(x, p):
        return NegativeBinomial(p["size"], logits=torch.log(p["rho"] * x["recovered"] / p["size"]))

    rates = {"beta": 3.788053, "gamma": 2, "rho": 0.0578516, "size": 10}
    return skda.StateSpaceModel(
        skda.Map(step, dt=1 / 7),
        {"cases": skda.Sensor(distribution=reports)},
        initial,
        params={"N": 38_000, "susceptible": 0.5884615, **rates},
        accumulators=["recovered"],
        t0=0,
    )


def dacca(covariates):
    """Cholera in 1891-1940, by years (King et al. 2008)."""

    def initial(p):
        S, I, *R = p["pop"] * p["shares"] / p["shares"].sum()
        return {"S": S, "I": I, "R": torch.stack(R), "deaths": 0, "negative": 0}

    def drift(x, p, dt, rng):
        S, I, R = x["S"], x["I"], x["R"]
        beta = torch.exp(p["log_beta"] @ p["season"] + p["slope"] * p["trend"])
        omega = torch.exp(p["log_omega"] @ p["season"])
        noise, waning = p["sigma"] * rng.normal(0, dt.sqrt()) / dt, 3 * p["epsilon"]
        infections = (omega + (beta + noise) * I / p["pop"]) * S
        return {
            "S": p["dpopdt"] + 0.02 * (p["pop"] - S) - infections + waning * R[2],
            "I": infections - (p["gamma"] + p["fatality"] + 0.02) * I,
            "R": torch.stack([p["gamma"] * I, waning * R[0], waning * R[1]]) - (waning + 0.02) * R,
            "deaths": p["fatality"] * I,
            "negative": (S < 0) | (I < 0),
        }

    def log_prob(y, x, p):
        fit = Normal(x["deaths"], p["tau"] * x["deaths"], validate_args=False).log_prob(y)
        return torch.log(FLOOR + torch.where(x["negative"] > 0, 0, fit.exp()))

    return skda.StateSpaceModel(
        skda.SDE(drift, dt=1 / 240, scheme="euler"),
        {"deaths": skda.Sensor(log_prob=log_prob)},
        initial,
        params={
            "log_beta": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
            "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
            **{"gamma": 20.8, "epsilon": 19.1, "fatality": 0.06, "slope": -0.00498},
            **{"sigma": 3.13, "tau": 0.23},
            "shares": [0.621, 0.378, 0.000843, 0.000972, 1.16e-7],
            "season": skda.Covariate(covariates.filter(like="seas")),
            **{name: skda.Covariate(covariates[name]) for name in ("pop", "dpopdt", "trend")},
        },
        accumulators=["deaths", "negative"],
        t0=1891,
    )


def london(covariates, first_report):
    """Measles in 1950-1963, by years (He, Ionides and King 2010)."""
    terms = torch.tensor([[7, 100], [115, 199], [252, 300], [308, 356]])

    def initial(p):
        S, E, I, _ = torch.round(p["pop"] * p["shares"] / p["shares"].sum())
        return {"S": S, "E": E, "I": I, "recovered": 0}

    def step(x, p, t, dt, rng):
        day = t % 1 * 365.25
        in_term = ((terms[:, 0] <= day) & (day <= terms[:, 1])).any()
        season = torch.where(in_term, 1 + 0.554 * 0.2411 / 0.7589, 1 - 0.554)
        noise = rng.gamma(dt / 0.0878**2, 0.0878**2) / dt
        force = 56.8 * 30.42 * season * (x["I"] + 2.9) ** 0.976 / p["pop"] * noise
        starts_school = (t % 1 - 251 / 365).abs() < dt / 2
        births = rng.poisson(p["birthrate"] * (0.443 * dt + 0.557 * starts_school))
        infected, dead_S = rng.euler_multinomial(x["S"], [force, 0.02], dt)
        ill, dead_E = rng.euler_multinomial(x["E"], [28.9, 0.02], dt)
        recovered, dead_I = rng.euler_multinomial(x["I"], [30.4, 0.02], dt)
        return {
            "S": x["S"] + births - infected - dead_S,
            "E": x["E"] + infected - ill - dead_E,
            "I": x["I"] + ill - recovered - dead_I,
            "recovered": x["recovered"] + recovered,
        }

    def log_prob(y, x, p):
        mean = 0.488 * x["recovered"]
        std = torch.sqrt(mean * (0.512 + 0.116**2 * mean)) + FLOOR
        below, above = (torch.special.ndtr((y + half - mean) / std) for half in (-0.5, 0.5))
        return torch.log(FLOOR + (above - torch.where(y > 0, below, 0)))

    return skda.StateSpaceModel(
        skda.Map(step, dt=1 / 365.25),
        {"cases": skda.Sensor(log_prob=log_prob)},
        initial,
        params={
            "shares": [0.0297, 5.17e-5, 5.14e-5, 0.97],
            **{name: skda.Covariate(covariates[name]) for name in ("pop", "birthrate")},
        },
        accumulators=["recovered"],
        t0=first_report - 7 / 365.25,
    )


def trial(seed, model, data, n_particles):
    begun = time.perf_counter()
    est = skda.BootstrapParticleFilter(model, n_particles=n_particles, random_state=seed)
    return est.fit(data).log_likelihood_, time.perf_counter() - begun


def report(name, published, model, data, n_seeds=10):
    run = partial(trial, model=model, data=data, n_particles=10_000)
    found = over_seeds(run, range(n_seeds))[:, 0]
    # Each run's likelihood is unbiased, so they are averaged before the logarithm is taken.
    without_one = [logsumexp(np.delete(found, k)) for k in range(n_seeds)]
    error = np.std(without_one) * math.sqrt(n_seeds - 1)
    mean = f"{logsumexp(found) - math.log(n_seeds):.2f} ± {error:.2f}"
    row(name, published, mean, f"{found.std(ddof=1):.2f}")


def likelihoods(measles):
    """``measles`` is Consett's reports: a CSV file with the columns week and cases."""
    records, cases = example("records"), pd.read_csv(measles, index_col="week")["cases"].loc[:42]
    header("Record", "Published", "Found", "Sd of one run")
    report("Consett measles", -104.27, consett(), cases)
    deaths, covariates = records.dacca()
    report("Dacca cholera", -3748.6, dacca(covariates), deaths)
    cases, covariates = records.london()
    report("London measles", -3804.9, london(covariates, cases.index[0]), cases)


if __name__ == "__main__":
    main(likelihoods)
