"""The paper's fixed curve against `StochasticTrend`, on the standard protocol."""

import warnings

from benchmarks.forecasts import means, run
from benchmarks.page import table

NAMES = {"stochastic": "`StochasticTrend`", "arctan": "The paper's curve"}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scores = run("papers-trend").common_scores()
    rows = []
    for first, last in ((1, 3), (4, 10)):
        found = means(scores[scores["horizon"].between(first, last)])
        for model, name in NAMES.items():
            own = found.loc[model]
            covers = f"{own['coverage']:.0%}"
            rows.append(
                {
                    "Years ahead": f"{first} to {last}",
                    "Trend": name,
                    "CRPS": own["crps"],
                    "90% band covers": covers,
                }
            )
    table(rows, 3)
