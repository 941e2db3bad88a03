"""Compare forecasting models over several countries, then forecast each with the best.

    python examples/forecasting_study.py --out study FOLDER...

Each folder holds one country's deaths.csv and exposure.csv. Without one, two simulated populations stand in.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import mortality_ppl as mp

MODELS = {
    "stochastic": lambda data: mp.AdditiveModel(data, trend=mp.StochasticTrend()),
    "lee-carter": mp.LeeCarter,
    "lee-carter-observed": lambda data: mp.LeeCarter(data, jump_off="observed"),
}


def populations(folders):
    tables = {folder.name: mp.read_data(folder / "deaths.csv", folder / "exposure.csv") for folder in folders}
    tables = tables or {f"simulated-{n}": mp.simulate_population(seed=n, years=(1975, 2019)) for n in (1, 2)}
    return {name: data.select(ages=(50, 84)).group_ages(5).merge_causes() for name, data in tables.items()}


def study(tables, models, out):
    scores = {}
    with ProcessPoolExecutor(2) as pool:
        for country, data in tables.items():
            last = int(data.deaths["year"][-1])
            for name in models:
                result = mp.backtest(
                    MODELS[name](data), [last - 15, last - 10], window=30, seed=1, executor=pool
                )
                summary = result.summary().assign(converged=result.fits["converged"].all())
                scores[country, name] = summary.iloc[0]
    table = pd.DataFrame(scores).T.infer_objects().rename_axis(["country", "model"])
    table.to_csv(out / "scores.csv")
    best = table["crps"].groupby("model").mean().idxmin()
    print(table.round(3), f"The lowest mean CRPS is that of {best}.", sep="\n")

    for country, data in tables.items():
        last = int(data.deaths["year"][-1])
        forecast = mp.forecast_rates(MODELS[best](data).sample(seed=1), range(last + 1, last + 21), seed=1)
        forecast.to_netcdf(out / f"{country}.nc")
        figure = Figure(layout="constrained")
        mp.plot_forecast(
            {best: forecast}, sex=data.deaths["sex"].values[-1], age=70, data=data, ax=figure.subplots()
        )
        figure.savefig(out / f"{country}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--model", action="append", choices=MODELS, help="repeatable; by default all")
    parser.add_argument("--out", type=Path, default=Path("study"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    study(populations(options.folders), options.model or list(MODELS), options.out)
