"""The CPU seconds of every public function and command, on a small and a large input.

Name some of them to run only those, and "small" or "large" for one size. The rows that were run are
replaced in everything.md. With --keep FOLDER the fits that serve as inputs are kept for the next run.
"""

import argparse
import dataclasses
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import chdir, suppress
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from typer.main import get_command

import ecrp
import mortality_ppl as mp
from benchmarks import answers, readers
from benchmarks.page import table
from benchmarks.paper import DATA
from benchmarks.release import ROOT
from mortality_ppl.cli import app

FULL_TABLE = ROOT / "benchmarks/everything.md"
SIZES = ("small", "large")
HEAD = """# The time of everything

CPU seconds, the slowest first. [everything.py](everything.py) has each call and its inputs.
A command includes the start of Python and its imports. A function does not, and a plot includes drawing it.
A size that has not been run is "nan".

"""

# Each input is an expression, which is worked out on first use. A pair is the small one and the large one.
INPUTS = {
    "folder": ("DATA / 'australia_causes'", "DATA / 'causes/JPN'"),
    "files": "[folder / 'deaths.csv', folder / 'exposure.csv']",
    "selection": ("{'years': (1997, 2016), 'ages': (70, None)}", "{'ages': (50, None)}"),
    "data": "mp.read_data(*files, **selection)",
    "country": ("DATA / 'australian_states/TAS'", "DATA / 'recent/BGR'"),
    "country_flags": ("'--years 1987-2016 --ages 50-89'", "'--years 1992-2021 --ages 0-99'"),
    "total": (
        "mp.read_data(*sorted(country.glob('*.csv')), years=(1987, 2016), ages=(50, 89))",
        "mp.read_data(*sorted(country.glob('*.csv')), years=(1992, 2021))",
    ),
    "places": ("['SA', 'TAS']", "['NSW', 'VIC', 'QLD', 'WA', 'SA', 'TAS']"),
    "group": "{x: mp.read_data(*sorted((DATA / 'australian_states' / x).glob('*.csv')), years=(1987, 2016), "
    "ages=(50, 89)) for x in places}",
    "classic": ("total", "total.select(ages=(0, 99))"),  # those models need data at every age
    "lee_carter": "mp.LeeCarter(classic, method='poisson')",
    "curve": "mp.AdditiveModel(data.select(ages=(50, None)), trend=mp.ArctanTrend())",
    "fit": "kept('fit', lambda: mp.AdditiveModel(data).sample(**quick))",
    "whole": "kept('whole', lambda: mp.AdditiveModel(total).sample(**quick))",
    "other": "kept('other', lambda: mp.AdditiveModel(total, risk_factors=[]).sample(**quick))",
    "paper": "kept('paper', lambda: curve.sample(**quick))",
    "fits": "kept('fits', lambda: mp.CoherentModel(group).sample(**quick))",
    "ordered": "kept('ordered', lambda: mp.CoherentModel(group, ordered=True).sample(**quick))",
    "own": "mp.experience_model(insured, pensions_table).sample(**quick)",
    "saved": "fit and 'fit.nc'",
    "quick": "{'sampler': 'laplace', 'seed': 1}",
    "formats": "DATA / 'formats'",
    "insured": "mp.read_data(*pensioners)",
    "pensioners": "sorted((DATA / 'insured/cmi_pensioners').glob('*.csv'))",
    "pensions_table": "formats / 'life_tables/t2581.xml'",
    "eiopa": "formats / 'eiopa/EIOPA_RFR_20241231_Term_Structures.xlsx'",
    "rows": ("1_000", "100_000"),
    "cells": "as_csv('cells', readers.deaths(max(rows, 10_000)))",
    "regions": "as_csv('regions', pd.read_csv(cells).rename(columns={'cause': 'region'}))",
    "policies": "as_csv('policies', answers.plain(rows // 10).assign(age=lambda x: 70 + x['age'] % 15))",
    "book": "mp.read_policies(policies)",
    "lives": "as_csv('lives', census(rows))",
    "years": "range(2017, 2047)",
    "study": "study_file(places)",
    "scores": "mp.backtest(lee_carter, [2006], seed=1)",
    "band": "mp.forecast_rates(whole, range(2022, 2032), seed=1)",
    "people": "mp.project_population(whole, range(2022, 2042), seed=1)",
    "losses": "mp.portfolio_loss(whole, book, draws=100)",
    "scr": "mp.solvency_capital(whole, book, discount=0.02, draws=100)",
    "burden": "mp.lifetime_risk(fit, 2016)",
    "parts": "mp.decompose(fit, 2000, 2016)",
    "standardised": "mp.standardised_rates(fit)",
    "excess": "mp.excess_deaths(whole, baseline=(2000, 2012), years=(2013, 2016))",
    "sums": "np.random.default_rng(1).lognormal(11, 0.8, rows)",
    "portfolio": "ecrp.Portfolio(np.full(rows, 0.01), sums, np.full((rows, 5), 0.2), np.full(5, 0.01))",
    "counts": "ecrp.Portfolio(np.full(rows, 0.01), 1, np.full((rows, 5), 0.2), np.full(5, 0.01))",
    "draws": "ecrp.PortfolioDraws(intensity=np.linspace(0.009, 0.011, 1000)[:, None], cell=np.zeros(rows), "
    "loss=sums)",
    "distribution": "ecrp.aggregate(portfolio)",
    "simulated": "ecrp.simulate(portfolio, 1000, seed=1)",
}

# A row is named by its function, or by its class and method.
CALLS = [
    "mp.read_data(cells)",
    "mp.read_csv(cells)",
    "mp.read_populations(regions, by='region', units={'deaths': 1})",
    "mp.read_comparability(DATA / 'australia_causes/comparability.csv')",
    "mp.read_curve(eiopa, country='Euro')",
    "mp.read_grim(formats / 'grim', **selection)",
    "mp.read_hcd(formats / 'hcd/CZE_d_interm_idr.csv', formats / 'hmd/CZE.Exposures_1x1.txt')",
    "mp.read_hmd(*sorted((DATA / 'australia_hmd').glob('*.txt')), **selection)",
    "mp.read_who(formats / 'who/morticd10_part6.zip', formats / 'who/mort_pop.zip', country='Australia')",
    "mp.read_wonder(formats / 'cdc_wonder/year-age-injury-mechanism.txt')",
    "mp.read_life_table(formats / 'life_tables/t3224.xml', improvement=formats / 'life_tables/t3609.xml', "
    "base_year=2015)",
    "mp.read_lives(lives, end='2020-01-01')",
    "mp.read_policies(policies)",
    "mp.lapse_rates(lives, end='2020-01-01')",
    "mp.simulate_policies(rows, seed=1)",
    "mp.simulate_population(seed=1, years=selection.get('years', (1950, 2020)), wandering=True)",
    "mp.AdditiveModel(total).sample(**quick)",
    "mp.AdditiveModel(total).optimize()",
    "mp.AdditiveModel(total).build()",
    "mp.CoherentModel(group).sample(**quick)",
    "mp.JointModel({x: mp.AdditiveModel(group[x], trend=mp.ArctanTrend()) for x in group}).sample(**quick)",
    "mp.experience_model(insured, pensions_table).sample(**quick)",
    "mp.LeeCarter(classic, method='poisson').sample(seed=1)",
    "mp.AgePeriodCohort(classic, form='plat').sample(seed=1)",
    "mp.LiLee(group).sample(seed=1)",
    "mp.Stack(classic, models={'a': lee_carter, 'b': mp.AgePeriodCohort(classic)}).sample(seed=1)",
    "mp.match_moments(curve)",
    "mp.estimate_factors(paper)",
    "mp.estimate_growth(curve, [2010])",
    "mp.choose_smoothing(curve, [mp.Smoothing(beta=10), mp.Smoothing(beta=1000)], folds=2)",
    "mp.prior_predictive(whole.model, seed=1)",
    "mp.sample_prior(whole.model, seed=1)",
    "mp.posterior_predictive(fit, seed=1)",
    "mp.departure(own)",
    "mp.Fit.save(fit, 'saved.nc', force=True)",
    "mp.load(saved)",
    "mp.validate(fit)",
    "mp.residuals(fit)",
    "mp.information_criteria(whole)",
    "mp.compare({'a': whole, 'b': other})",
    "mp.for_arviz(whole)",
    "mp.backtest(lee_carter, [2006], seed=1)",
    "mp.excess_deaths(whole, baseline=(2000, 2012), years=(2013, 2016))",
    "mp.run_study(study, tempfile.mkdtemp(dir='.'), workers=1)",
    "mp.forecast_rates(fit, years, seed=1)",
    "mp.predict_deaths(fit, years=years, seed=1)",
    "mp.death_distribution(fit, 2017, draws=100)",
    "mp.cause_shares(fit, 2030)",
    "mp.cut_causes(fit, {'neoplasms': 0.25}, by=2040).rates(2040)",
    "mp.life_table(fit, 2030)",
    "mp.life_expectancy(whole, 2030, basis='cohort')",
    "mp.base_table(whole)",
    "mp.decompose(fit, 2000, 2016)",
    "mp.lifetime_risk(fit, 2016)",
    "mp.years_of_life_lost(fit, 2016)",
    "mp.standardised_rates(fit)",
    "mp.project_population(whole, range(2022, 2042), seed=1)",
    "mp.decompose_deaths(people, 2022, 2041)",
    "mp.compare_scenario(mp.cut_causes(fit, {'neoplasms': 0.25}, by=2030), [2020, 2030], seed=1)",
    "mp.inequality_indices(ordered, [2016, 2030])",
    "mp.best_estimate(whole, book, discount=0.02)",
    "mp.portfolio_loss(whole, book, draws=100)",
    "mp.solvency_capital(whole, book, discount=0.02, draws=100)",
    "mp.Capital.contributions(scr)",
    "mp.write_report(whole, 'report.html', backtest=False, force=True)",
    "mp.plot_burden(burden)",
    "mp.plot_calibration(scores)",
    "mp.plot_capital(scr)",
    "mp.plot_cause_shares(fit, sex='male', age=80)",
    "mp.plot_chains(fit, 'sigma[neoplasms]')",
    "mp.plot_decomposition(parts, sex='male')",
    "mp.plot_deaths(people)",
    "mp.plot_effect(whole)",
    "mp.plot_excess(excess)",
    "mp.plot_forecast(band, sex='male', age=80, data=total)",
    "mp.plot_gaps(fits, sex='male')",
    "mp.plot_improvement(whole, sex='male')",
    "mp.plot_loss(losses)",
    "mp.plot_parameter(paper, 'alpha')",
    "mp.plot_parameter_risk(losses)",
    "mp.plot_prior_correlation(mp.Smoothing(beta=1000, epsilon=0.01), 'beta', 20)",
    "mp.plot_pyramid(people, 2041)",
    "mp.plot_rates(whole, [2000, 2030])",
    "mp.plot_residuals(whole, sex='male')",
    "mp.plot_standardised_rates(standardised, sex='male')",
    "ecrp.aggregate(portfolio)",
    "ecrp.aggregate_draws(draws)",
    "ecrp.aggregate_joint(portfolio, counts, (sums.sum() / 5000, 1))",
    "ecrp.compiled(lambda x: 2 * x)(21)",
    "ecrp.contributions(portfolio, 0.995)",
    "ecrp.giant_losses(sums)",
    "ecrp.poisson_error(portfolio)",
    "ecrp.sensitivities(portfolio, 0.995)",
    "ecrp.simulate(portfolio, 1000, seed=1)",
    "ecrp.total_variation(distribution, simulated)",
]

COMMANDS = [
    "--help",
    "demo --out demo --force",
    "check {policies}",
    "fit {country}/deaths.csv {country}/exposure.csv {country_flags} --seed 1 --out new.nc --force",
    "experience {pensioners} --reference {pensions_table} --sampler laplace --seed 1 --out new.nc --force",
    "validate {fit}",
    "compare {whole} {other}",
    "forecast {fit} --seed 1",
    "life-table {whole}",
    "life-expectancy {whole}",
    "shares {fit}",
    "project {whole} --years 2022-2041 --seed 1",
    "decompose {fit} --from 2000 --to 2016",
    "standardised-rates {fit}",
    "lifetime-risk {fit}",
    "years-of-life-lost {fit}",
    "excess {whole} --baseline 2000-2012 --years 2013-2016",
    "base-table {whole} --out base.csv --force",
    "backtest {country}/deaths.csv {country}/exposure.csv {country_flags} --sampler laplace --seed 1",
    "study {study} --out {fresh} --workers 1",
    "loss {whole} {policies} --draws 100",
    "scr {whole} {policies} --discount 0.02 --draws 100",
    "report {whole} --no-backtest --out report.html --force",
]

# Errors, settings, base classes and results. The calls that take or give them have the rows.
NO_WORK = """
    ConvergenceWarning DataError DataWarning ForecastWarning ArctanTrend Assumptions Component Covariate
    Latent Pandemic Parameter Prior Scenario Smoothing StochasticTrend Term Trend Backtest Check Liabilities
    MortalityData Policies PortfolioLoss Study ecrp.ApproximationWarning ecrp.Contributions ecrp.Distribution
    ecrp.LossTable ecrp.Mixture ecrp.Portfolio ecrp.PortfolioDraws ecrp.RiskGroup
"""


def kept(name, make):
    if not Path(f"{name}.nc").exists():
        make().save(f"{name}.nc")
    return mp.load(f"{name}.nc")


def as_csv(name, frame):
    frame.to_csv(f"{name}.csv", index=False)
    return Path(f"{name}.csv")


def census(rows):
    rng = np.random.default_rng(1)

    def before(date, most):
        return pd.Timestamp(date) - pd.to_timedelta(rng.integers(0, most, rows), "D")

    status = rng.choice(["active", "lapsed", "dead"], rows, p=[0.7, 0.2, 0.1])
    dates = {"birth_date": before("1960-01-01", 9000), "issue_date": before("2010-01-01", 3000)}
    dates["exit_date"] = before("2019-12-31", 3000).where(status != "active")
    return pd.DataFrame({"sex": rng.choice(["female", "male"], rows), "status": status, **dates})


def study_file(places):
    files = [f'{x} = "{DATA}/australian_states/{{population}}/{x}.csv"' for x in ("deaths", "exposure")]
    settings = ['models = ["lee-carter", "apc"]', f"populations = {places}", "ages = [50, 84]"]
    Path("study.toml").write_text("\n".join([*settings, "origins = [2001, 2006]", *files]))
    return Path("study.toml")


class Inputs(dict):
    def __init__(self, size):
        super().__init__(globals(), readers=readers, answers=answers)
        self.size = size

    def value(self, expression):
        """A function of no arguments that gives it, once its inputs are ready."""
        for name in re.findall(r"(?<![.'\w])\w+(?![=\w'])", expression):
            if isinstance(self.get(name), mp.Fit):  # a fit keeps the futures that it has simulated
                self[name] = dataclasses.replace(self[name])
            elif name in INPUTS and name not in self:
                given = INPUTS[name]
                self[name] = self.value(given if isinstance(given, str) else given[SIZES.index(self.size)])()
        return partial(eval, expression, self)

    def argument(self, name):
        if name == "fresh":
            return tempfile.mkdtemp(dir=".")
        value = self.value(name)()
        if hasattr(value, "save"):
            return f"{name}.nc"
        return value if isinstance(value, str) else shlex.join(map(str, np.atleast_1d(value)))


def name_of(call):
    if call in COMMANDS:
        return f"mortality-ppl {call.split()[0]}"
    name = call.partition("(")[0].removeprefix("mp.")
    return name + "".join(re.findall(r"\)(\.(?:sample|optimize|build))\(", call))


def time_call(call, inputs):
    run = inputs.value(call)
    start = time.process_time()
    run()
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO())
    plt.close("all")
    return time.process_time() - start


def time_command(command, inputs):
    words = shlex.split(re.sub(r"{(\w+)}", lambda found: inputs.argument(found[1]), command))
    program = [sys.executable, "-c", "from mortality_ppl.cli import main; main()"]
    start = os.times()
    done = subprocess.run([*program, *words], capture_output=True, text=True)
    if done.returncode not in (0, 3):
        raise RuntimeError(f"{command}: {done.stderr}")
    return sum(os.times()[2:4]) - sum(start[2:4])


def without_a_row():
    public = {*mp.__all__, *(f"ecrp.{name}" for name in ecrp.__all__)}
    public |= {f"mortality-ppl {name}" for name in get_command(app).commands}
    names = [name_of(call) for call in CALLS + COMMANDS]
    return sorted(public - {*names, *(name.partition(".")[0] for name in names), *NO_WORK.split()})


def recorded():
    seconds = {name_of(call): dict.fromkeys(SIZES, np.nan) for call in CALLS + COMMANDS}
    with suppress(FileNotFoundError):
        for name, *both in re.findall(r"^\| `(.+)` \| (\S+) \| (\S+) \|", FULL_TABLE.read_text(), re.M):
            if name in seconds:
                seconds[name] = dict(zip(SIZES, map(float, both), strict=True))
    return seconds


def worst_first(seconds):
    rows = pd.DataFrame([{"Call": f"`{name}`", **both} for name, both in seconds.items()])
    order = rows[list(SIZES)].max(axis=1).sort_values(ascending=False).index
    return rows.loc[order].rename(columns=str.capitalize)


def main(names, folder):
    if missing := without_a_row():
        raise LookupError(f"these have no row: {', '.join(missing)}")
    if unknown := set(names) - {*SIZES, *(name_of(call).split()[-1] for call in CALLS + COMMANDS)}:
        raise LookupError(f"no row is named {', '.join(sorted(unknown))}")
    wanted = set(names) - set(SIZES)
    calls = [call for call in CALLS + COMMANDS if not wanted or name_of(call).split()[-1] in wanted]
    seconds, failed = recorded(), False
    for name in mp.__all__:  # so that no row pays for an import
        getattr(mp, name)
    for size in [size for size in SIZES if size in names] or SIZES:
        inputs = Inputs(size)
        (folder / size).mkdir(parents=True, exist_ok=True)
        for call in calls:
            try:
                with chdir(folder / size):
                    taken = (time_command if call in COMMANDS else time_call)(call, inputs)
            except Exception:  # the other rows still run
                traceback.print_exc()
                taken, failed = np.nan, True
            seconds[name_of(call)][size] = taken
            print(f"{name_of(call)}, {size}: {taken:.2f}", file=sys.stderr, flush=True)
            with FULL_TABLE.open("w") as file:
                file.write(HEAD)
                table(worst_first(seconds), file=file)
    table(worst_first(seconds).head(12), digits=1)
    sys.exit(failed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        main(given.names, (given.keep or Path(temporary)).resolve())
