"""Runs the compiled loops once on tiny simulated inputs. Numba keeps them on disk, so no later run waits."""

import sys
import warnings

import pandas as pd

import mortality_ppl as mp


def fits():
    data = mp.simulate_population(seed=1, years=(2005, 2011), causes=["mental"]).select(ages=(75, None))
    for sampler in ("laplace", "nuts"):
        mp.AdditiveModel(data).sample(
            5, sampler=sampler, seed=1, tune=5 if sampler == "nuts" else None, progress=False
        )


def books():
    fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(200, seed=1)
    book = mp.simulate_policies(200, seed=1, pensions=0.5)
    mp.best_estimate(fit, book, discount=0.02)
    for events in ("poisson", "bernoulli"):
        mp.solvency_capital(fit, book, discount=0.02, events=events)
        mp.portfolio_loss(fit, book, events=events).summary()
    cover = pd.DataFrame({"sex": ["f"], "age": 60, "product": "whole_life", "benefit": 1, "count": 100})
    mp.portfolio_loss(fit, cover, draws=2)


warnings.simplefilter("ignore")
{"fits": fits, "books": books}[sys.argv[1]]()
