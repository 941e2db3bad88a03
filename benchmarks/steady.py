"""How far the seed alone moves an annuity book's capital and best estimate, and whether the errors say so.

The Netherlands are fitted on 1990 to 2019 at ages 40 to 94, with the default number of Laplace's draws. An
argument gives another number of seeds than ten.
"""

import sys
import warnings

import pandas as pd

import mortality_ppl as mp
from benchmarks import paper
from benchmarks.page import conclude, table

BOOK = pd.DataFrame(
    {
        "sex": list("mfmfmf"),
        "age": [60, 62, 70, 72, 80, 82],
        "product": "annuity",
        "benefit": 9000,
        "count": 2000,
    }
)
TARGETS = {"SCR": 0.02, "Best estimate": 0.0005}
# Ten seeds give a standard deviation to about a quarter of itself.
AGREEMENT = (0.5, 1.6)


def figures(model, seed):
    fit = model.sample(seed=seed, sampler="laplace", progress=False)
    capital = mp.solvency_capital(fit, BOOK, fit.next_year, discount=0.02)
    found = {
        "SCR": capital.scr,
        "SCR error": capital.monte_carlo_error,
        "Best estimate": capital.best_estimate,
        "Best estimate error": capital.best_estimate_error,
    }
    print(seed, found, file=sys.stderr)
    return found


def main(seeds):
    warnings.simplefilter("ignore")
    data = paper.recent("NLD", ages=(40, 94)).select(years=(1990, 2019))
    model = mp.AdditiveModel(data)
    found = pd.DataFrame([figures(model, seed) for seed in range(1, seeds + 1)])
    rows = []
    targets = {}
    for name, target in TARGETS.items():
        spread = found[name].std() / found[name].mean()
        stated = found[f"{name} error"].mean() / found[name].mean()
        targets[f"a spread under {target:.2%} ({name})"] = spread < target
        targets[f"a stated error that agrees ({name})"] = AGREEMENT[0] < spread / stated < AGREEMENT[1]
        rows.append(
            {
                "Figure": name,
                "Mean": f"{found[name].mean():,.0f}",
                f"Standard deviation over {seeds} seeds": f"{spread:.3%}",
                "Target": f"under {target:.2%}",
                "Stated error": f"{stated:.3%}",
            }
        )
    table(rows)
    conclude(targets)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
