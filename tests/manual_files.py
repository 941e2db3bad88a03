"""The files that the manual's examples name. Only GRIM's and EIOPA's are real; the rest are simulated."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd

import mortality_ppl as mp
from mortality_ppl.projection.tables import tidy_tables


def write_tables(folder, data):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tidy_tables(data).items():
        table.to_csv(folder / f"{name}.csv", index=False)


def write_eurostat():
    """Gompertz's law with a steady improvement, in the layout of Eurostat's downloads."""
    rng = np.random.default_rng(1)
    years = np.arange(2011, 2026)
    header = "freq,unit,sex,age,geo\\TIME_PERIOD\t" + "\t".join(map(str, years))
    lines = {"magec": [header], "pjan": [header]}
    for country in ("BE", "DE", "FR", "NL"):
        for sex, level in (("F", 0.008), ("M", 0.014)):
            for age in range(50, 91):
                deaths = rng.poisson(50_000 * level * 1.1 ** (age - 65) * 0.98 ** (years - years[0]))
                start = f"A,NR,{sex},{f'Y{age}' if age < 90 else 'Y_OPEN'},{country}\t"
                lines["magec"].append(start + "\t".join([*map(str, deaths[:-1]), ":"]))
                lines["pjan"].append(start + "\t".join(["50000"] * len(years)))
    for name, rows in lines.items():
        Path(f"estat_demo_{name}.tsv.gz").write_bytes(gzip.compress("\n".join(rows).encode()))


def write_lives():
    rng = np.random.default_rng(1)
    entry = pd.Timestamp("2012-01-01")
    age = rng.uniform(66, 80, 3000)
    survived = np.log1p(rng.exponential(size=len(age)) / (0.08 * np.exp(0.1 * (age - 65)))) / 0.1
    death = entry + pd.to_timedelta(np.ceil(365.25 * survived), "D")
    lives = {
        "sex": rng.choice(["female", "male"], len(age)),
        "birth_date": entry - pd.to_timedelta((365.25 * age).round(), "D"),
        "entry_date": entry,
        "death_date": death.where(death.year < 2020),
    }
    pd.DataFrame(lives).rename_axis("id").to_csv("lives.csv")


def write_regions():
    tables = []
    for seed, name in enumerate(("north", "south")):
        tidy = tidy_tables(
            mp.simulate_population(seed=seed, years=(2000, 2011), causes=[]).select(ages=(75, None))
        )
        tables.append(tidy["deaths"].merge(tidy["exposure"]).assign(region=name))
    pd.concat(tables).to_csv("regions.csv", index=False)


def write_all(data_dir):
    """Into the working folder."""
    data = mp.simulate_population(seed=1, years=(1990, 2019), causes=["neoplasms"])
    write_tables(Path(), data)
    fit = mp.AdditiveModel(data).sample(seed=1, progress=False).thin(400)
    book = mp.simulate_policies(50, seed=1).table
    Path("demo").mkdir()
    Path("demo/SIMULATED.txt").touch()
    for name in ("fit.nc", "fit-2025.nc"):
        fit.save(name)
    for name in ("policies.csv", "policies-2025.csv", "demo/policies.csv"):
        book.to_csv(name, index=False)
    mp.Assumptions(discount=0.02, expense=50).write("assumptions.toml")
    for seed, name in enumerate(("FRA", "NLD", "ISL", "NSW", "VIC")):
        write_tables(Path("data", name), mp.simulate_population(seed=seed, causes=[]).select(ages=(65, 84)))
    write_eurostat()
    write_lives()
    write_regions()
    Path("grim").symlink_to(data_dir / "formats/grim")
    Path("comparability.csv").symlink_to(data_dir / "australia_causes/comparability.csv")
    Path("EIOPA_RFR_Term_Structures.xlsx").symlink_to(next(data_dir.glob("formats/eiopa/*.xlsx")))
