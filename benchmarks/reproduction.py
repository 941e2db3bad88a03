"""The paper's results beside ours. Rewrites the table after each <!-- name --> in the page that is named."""

import re
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks import paper


def sigma(model, fit):
    flat = replace(model, priors="flat").sample(seed=1, progress=False)
    ours = {
        "MM": mp.match_moments(model).posterior["sigma"].squeeze(drop=True),
        "appr.": mp.estimate_factors(model)["sigma_approximate"],
        "mean": flat.posterior["sigma"].mean(("chain", "draw")),
    }
    columns = {}
    for name, values in ours.items():
        columns |= {f"Paper's {name}": paper.SIGMA[name], f"Our {name}": values.to_series()}
    columns["Mean, default priors"] = fit.posterior["sigma"].mean(("chain", "draw")).to_series()
    return pd.DataFrame(columns).rename_axis("Factor").map("{:.4f}".format)


def weights(fit):
    ours = fit.weights([2011, 2021, 2031]).sel(age=[60, 80]).mean(("chain", "draw")).to_series()
    gaps = (paper.WEIGHTS.stack(["sex", "cause"]).reorder_levels(ours.index.names) - ours).abs()
    table = gaps.groupby("year").agg(["size", "mean", "max"]).round(4).astype(str).rename_axis("Year")
    return table.set_axis(["Values", "Mean gap", "Largest gap"], axis=1)


def checks(fit):
    found = mp.validate(fit)
    bounds, gamma = found["cross_covariance"].table["inside"], found["factor_distribution"].table

    def accepted(name, column):
        return f"{1 - found[name].table[column].sum() / found[name].table['tests'].sum():.1%}"

    rows = {
        "Variances and covariances within bounds": [
            "all variances",
            f"{bounds.sum()} of {len(bounds)}",
            "90%",
        ],
        "t-tests accepted": ["88.9%", *(accepted("independence", c) for c in ("rejected", "simulated"))],
        "Breusch–Godfrey accepted": [
            "93.8%",
            *(accepted("serial_correlation", c) for c in ("rejected", "simulated")),
        ],
        "Factors accepted as gamma": [
            "all",
            f"{(gamma['nominal_p_value'] > 0.05).sum()} of {len(gamma)}",
            "",
        ],
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["Paper", "Ours", "If the model were true"])
    return table.assign(Verdict=[check.verdict for check in found.values()]).rename_axis("Check")


def life_expectancy():
    fit = paper.australia_single_ages().optimize()
    ours = mp.life_expectancy(fit, 2013, basis="cohort", complete=False).squeeze(drop=True).to_pandas().T
    columns = {
        f"{who}, {sex}": table[sex]
        for sex in ours
        for who, table in (("Paper", paper.LIFE_EXPECTANCY), ("Ours", ours))
    }
    return pd.DataFrame(columns).dropna().rename_axis("Age").map("{:.2f}".format)


def capital():
    table = paper.CAPITAL.set_axis(["Reference", "Reference, without"], axis=1)
    for likelihood in ("binomial", "poisson"):
        fit = replace(paper.austria(), likelihood=likelihood, risk_factors=[]).sample(seed=1, progress=False)
        for rate in table.index:
            found = mp.solvency_capital(
                fit, paper.term_book(), 2014, discount=rate, closure="constant", events="poisson"
            )
            name = likelihood.capitalize()
            table.loc[rate, [name, f"{name}, without"]] = found.scr, found.scr_without_parameter_risk
    return (table / 1e6).map("{:.2f}".format).rename(index="{:.0%}".format).rename_axis("Rate")


def scenario(fit):
    rows = {}
    for name, change in (("Base", None), ("Neoplasms −25%", mp.Scenario({"neoplasms": 0.75}))):
        losses = mp.portfolio_loss(
            fit, paper.annuitants(), 2012, scenario=change, draws=1000, events="poisson"
        )
        figures = [losses.predictive.mean(), *losses.predictive.quantile([0.95, 0.99])]
        rows[name] = [
            f"{float(losses.factors.mean()):.4f}" if change else "random",
            *map("{:,.0f}".format, figures),
        ]
    return pd.DataFrame.from_dict(rows, "index", columns=["Factor", "Mean", "95%", "99%"]).rename_axis("Case")


def growth():
    data, found = paper.australia_all_causes().select(years=(1963, 1997)), {}
    for name, ages in (("50 to 84", (50, 84)), ("0 to 84", (0, 84))):
        found[name] = mp.estimate_growth(
            mp.AdditiveModel(data.select(ages=ages).group_ages(5), trend=mp.ArctanTrend())
        )
    return pd.DataFrame({"d": found}).rename_axis("Ages").map("{:.2f}".format)


def markdown(table):
    cells = table.reset_index().astype(str)
    lines = [f"| {' | '.join(row)} |" for row in np.vstack([cells.columns, cells])]
    return "\n".join([lines[0], "|---" * cells.shape[1] + "|", *lines[1:], ""])


def main(page):
    warnings.simplefilter("error", mp.ConvergenceWarning)
    warnings.simplefilter("ignore", mp.ForecastWarning)  # the paper's trend is the point here
    model = mp.AdditiveModel(paper.australia(), trend=mp.ArctanTrend())
    fit = model.sample(seed=1, progress=False)
    tables = {
        "sigma": sigma(model, fit),
        "weights": weights(fit),
        "checks": checks(fit),
        "scenario": scenario(fit),
    }
    tables |= {"growth": growth(), "life expectancy": life_expectancy(), "capital": capital()}
    text = re.sub(
        r"<!-- ([a-z ]+) -->\n(\|.*\n)*",
        lambda found: f"<!-- {found[1]} -->\n{markdown(tables[found[1]])}",
        page.read_text(encoding="utf-8"),
    )
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
