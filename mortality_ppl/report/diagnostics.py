"""The report's sections on the fit itself: its data and model, convergence, priors and checks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mortality_ppl.data.mortality import MortalityData, data_facts, total_deaths
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.evaluation.residuals import residuals
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.predictive import posterior_predictive
from mortality_ppl.inference.convergence import MAX_R_HAT, MIN_ESS, scalar_names
from mortality_ppl.model.components.base import Component
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import Surface
from mortality_ppl.plots.diagnostics import (
    Update,
    plot_chains,
    plot_energy,
    plot_ranks,
    plot_replicates,
    plot_residuals,
    plot_update,
    updates,
)
from mortality_ppl.plots.labels import in_words, name_in_words
from mortality_ppl.plots.parameters import plot_parameter
from mortality_ppl.plots.style import COLOURS, finish, marks
from mortality_ppl.projection.base import Projection, select_draws
from mortality_ppl.projection.populations import GroupFit, representative
from mortality_ppl.report.document import LONG_TABLE, Block, Table, facts, panels, picture
from mortality_ppl.validation import Check

_DRAWS = 400


_HEADERS = {"r_hat": "R-hat", "ess_bulk": "Bulk ESS", "ess_tail": "Tail ESS"}
_OUTCOMES = {"not rejected": "passed", "rejected": "failed", "untestable": "not tested"}
_COUNTS = {"observed": "failed in the data", "simulated": "failed in simulated data"}
_REPLICATED_CELLS = 20_000_000
_PANELS = 12


def specification(fits: GroupFit, seed: int) -> Iterator[Block]:
    fit = representative(fits)
    if len(fits) == 1:
        yield facts("The data.", data_facts(fit.data))
        if has_counts(fit.data):
            yield Table("Deaths over all years and ages.", total_deaths(fit.data), folded=True)
        yield facts("The model.", _model_in_words(fit))
    else:
        yield from _data_of_each(fits)
        name = next(name for name, member in fits.items() if member is fit)
        model = _model_in_words(fit) | {"model": type(fits.model).__name__}
        yield facts(f"The model, as it is for {name}.", model)
    yield _run(fit, seed)


def _data_of_each(fits: GroupFit) -> Iterator[Table]:
    table = pd.DataFrame.from_dict({name: _data_facts(fit.data) for name, fit in fits.items()}, "index")
    same = table.nunique(dropna=False) == 1
    if same.any():
        yield facts("The data of each population.", table.loc[:, same].iloc[0].to_dict())
    if not same.all():
        yield Table("The populations.", table.loc[:, ~same].fillna(""), folded=len(fits) > LONG_TABLE)


def _data_facts(data: MortalityData) -> dict[str, str]:
    found = {name: text for name, text in data_facts(data).items() if not name.startswith("note")}
    if has_counts(data):
        years = data.deaths["year"].values[data.observed.values.any(axis=(1, 2, 3))]
        found["years"] = f"{years[0]} to {years[-1]}"
    return found


def _model_in_words(fit: Projection) -> dict[str, object]:
    found = dict(fit.describe())
    chosen = getattr(fit.model, "priors", None)
    if chosen and isinstance(chosen, Mapping):
        found["priors"] = f"the defaults, except for: {'; '.join(map(name_in_words, chosen))}"
    return found


def _run(fit: Projection, seed: int) -> Table:
    attrs, sizes = fit.idata.attrs, fit.posterior.sizes
    versions = [
        f"{str(name).removesuffix('_version').replace('_', '-')} {value}"
        for name, value in attrs.items()
        if str(name).endswith("_version")
    ]
    rows = {"method": attrs.get("method", "given")}
    if fit.draws > 1:
        rows |= {
            "draws": f"{sizes['chain']} chains of {sizes['draw']:,}",
            "seed": attrs.get("seed", "unknown"),
        }
    if "sample_stats" in fit.idata:
        rows |= {str(name): value for name, value in fit.idata["sample_stats"].attrs.items()}
    rows["fitted with"] = ", ".join(versions) or "unknown"
    rows["this report"] = f"mortality-ppl {version('mortality-ppl')}, seed {seed}"
    return facts("The run.", rows)


def convergence(fit: Projection) -> Iterator[Block]:
    yield fit.convergence.note
    if (table := fit.convergence.table).empty:
        return
    yield (
        "R-hat compares the sampler's independent chains, and is near 1 if they agree. The effective sample "
        "size (ESS) is the number of independent draws that they are worth. A fit passes if every parameter "
        f"has R-hat at most {MAX_R_HAT} and an ESS of at least {MIN_ESS}, and no draw diverged. Here "
        f"{fit.convergence.divergences:,} draws diverged."
    )
    worst = table.loc[list(dict.fromkeys([*table.index[:7], *table["ess_bulk"].nsmallest(3).index]))]
    shown = worst.round().assign(r_hat=worst["r_hat"].map("{:.3f}".format)).rename(columns=_HEADERS)
    shown = shown.rename(index=lambda label: in_words(label, fit.posterior))
    yield Table(f"The worst of {len(table):,} parameters, by R-hat and then by ESS.", shown)
    if fit.draws == 1:
        return
    # One population of several has the verdict of all, and only some of their parameters.
    held = {name for variable in fit.posterior.values() for name in scalar_names(variable)}
    names = table.index[table.index.isin(held)][:3]

    def chains(axes: list[Axes]) -> None:
        for i, name in enumerate(names):
            plot_chains(fit, name, ax=axes[3 * i : 3 * i + 2])
            plot_ranks(fit, name, axes[3 * i + 2])

    caption = "The parameters with the highest R-hat. Chains should overlap, and their ranks be level."
    if not names.equals(table.index[:3]):
        caption += " Those of single populations are left out."
    if len(names):
        yield picture(caption, chains, 3 * len(names), 3, 2.7)
    if (
        "sample_stats" in fit.idata
        and "energy" in fit.idata["sample_stats"]
        and fit.posterior.sizes["draw"] > 2
    ):
        caption = "An E-BFMI below 0.3 means that the sampler may have missed the tails."
        yield panels(caption, [fit], plot_energy, height=3)


def prior_table(found: Sequence[Update]) -> Table:
    rows = {
        update.label: {
            "Prior": _median_and_range(update.limits) if update.prior.proper else "Flat",
            "Posterior": _median_and_range(np.quantile(update.draws, [0.05, 0.5, 0.95])),
            "Width left": f"{update.ratios.max():.0%}" if update.prior.proper else "",
            "Name in code": update.name,
        }
        for update in found
    }
    return Table(
        "What was assumed before the data (the prior) and what is known after them (the posterior), each as "
        "a median with its 90% range. Where nearly all the width is left, the prior decides the value. Of a "
        "parameter with several values, this is the one on which the data say least.",
        pd.DataFrame.from_dict(rows, "index"),
    )


def _median_and_range(points: np.ndarray) -> str:
    lower, median, upper = (
        np.format_float_positional(x, precision=4 if abs(x) >= 1000 else 3, fractional=False, trim="-")
        for x in points
    )
    return f"{median} ({lower} to {upper})"


def estimates(fit: Fit, seed: int) -> Iterator[Block]:
    if fit.draws == 1:
        yield "A point estimate has no posterior to compare with the prior."
    else:
        found = list(updates(fit, seed))
        yield prior_table(found)
        caption = "The same values: the posterior, and as a dashed line the prior."
        if fit.model.smoothing:
            caption += " The priors are shown without their smoothing."
        yield panels(caption, found, lambda update, ax: plot_update(fit, update, ax), 3, 2.7)
    if fit.model.factors:
        yield Table("The standard deviation σ of each cause's yearly factor.", sigma_table(fit).round(4))
    names = [name for name in ("alpha", "beta", "zeta", "eta", "gamma") if name in fit.posterior]
    names = [name for name in names if {"age", "cohort"} & set(fit.posterior[name].dims)]
    yield panels(
        "The parameters of the death rate.", names, lambda name, ax: plot_parameter(fit, name, ax=ax)
    )


def predictive_checks(fit: Fit, seed: int) -> Iterator[Block]:
    observed = fit.data.deaths.where(Design(fit.model).observed)
    count = int(np.clip(_REPLICATED_CELLS // observed.size, 40, 400))
    some = fit.thin(count)
    some = select_draws(
        some, draw=np.tile(np.arange(some.posterior.sizes["draw"]), max(count // some.draws, 1))
    )
    replicated = posterior_predictive(some, seed=seed)["posterior_predictive"].to_dataset()
    deaths = replicated["deaths"].values.reshape(-1, *observed.shape)
    causes = observed.sum(("year", "sex", "age")).to_series().sort_values(ascending=False).index.tolist()
    series = [None, *causes[: _PANELS - 1]] if len(causes) > 1 else [None]

    def by_year(cause: str | None, ax: Axes) -> None:
        kept = np.isin(observed["cause"].values, causes if cause is None else cause)
        total = observed[..., kept].sum(("sex", "age", "cause"), min_count=1)
        replicates = np.where(total.notnull(), np.nansum(deaths[..., kept], axis=(2, 3, 4)), np.nan)
        plot_replicates(fit, total, replicates, cause or "All causes", ax)

    caption = f"Observed deaths, and the middle 90% of {len(deaths)} tables simulated with fresh factors."
    yield panels(caption, series, by_year, min(3, len(series) + 1), 2.7)

    # Ties are broken at random, so that small counts too should be inside nine times in ten.
    whole, rng = np.round(observed.values), np.random.default_rng(seed)
    ranks = (deaths < whole).sum(axis=0) + rng.random(whole.shape) * (1 + (deaths == whole).sum(axis=0))
    inside = observed.copy(data=np.abs(ranks / (len(deaths) + 1) - 0.5) < 0.45).where(observed.notnull())
    scores, cell = residuals(some), ("year", "sex", "age")
    table = pd.DataFrame(
        {
            "Cells inside the 90% band (%)": (100 * inside.mean(cell)).to_series().round(1),
            "Root mean square residual": np.sqrt((scores**2).mean(cell).to_series()).round(2),
            "Largest residual": abs(scores).max(cell).to_series().round(1),
        }
    ).sort_values("Root mean square residual", ascending=False)
    yield Table(
        "A model that fits has about 90% or more of the cells inside, and residuals of about 1.", table
    )
    mapped, subject = [None], ""
    if len(causes) > 1:
        mapped, subject = [None, table.index[0]], ", of all causes and of the one that fits worst"
    maps = [(sex, cause) for cause in mapped for sex in observed["sex"].values.tolist()]
    yield panels(
        f"Pearson residuals, given the realised factors{subject}. Stripes are years, ages or cohorts that "
        "the model misses; grey cells were not fitted.",
        maps,
        lambda item, ax: plot_residuals(fit, sex=item[0], cause=item[1], ax=ax),
    )


def validation(checks: Mapping[str, Check]) -> Iterator[Block]:
    yield (
        "Each check measures one feature of the deaths, and the same in hundreds of tables simulated from "
        "the fit. Its p is near 0 if hardly any of those tables is as extreme, and it fails at 0.05 or "
        "below. The more deaths there are, the smaller the departure that fails it."
    )
    for check in checks.values():
        yield f"{check.name}: {_OUTCOMES[check.verdict]}. {check.sentence}"
        if not check.table.empty:
            # The paper's count at the posterior mean cannot be set against the simulated tables'.
            table = check.table.drop(columns="rejected", errors="ignore")
            if "tests" in table:
                table = table.rename(columns=_COUNTS)
            yield Table(f"{check.name}, in detail.", table, folded=True)


def sigma_table(fit: Fit) -> pd.DataFrame:
    """The posterior mean and the 5% and 95% quantiles of σ, a row for each factor."""
    sigma = fit.variances().sel(cause=list(fit.model.factors)) ** 0.5
    values = sigma.stack(sample=("chain", "draw")).values
    columns = {
        "mean": values.mean(axis=1),
        "5%": np.quantile(values, 0.05, axis=1),
        "95%": np.quantile(values, 0.95, axis=1),
    }
    table = pd.DataFrame(columns, index=pd.Index(fit.model.factors, name="factor"))
    return table if fit.draws > 1 else table[["mean"]]


def components(fit: Fit, horizon: int) -> Iterator[Block]:
    """The section on the components that a user added to the model."""
    design = Design(fit.model)
    years = np.arange(design.years[0], fit.next_year + horizon)
    surface = Surface(design, fit.thin(_DRAWS).posterior)

    def plot(component: Component, ax: Axes) -> None:
        effect = surface.effect([component], years).mean(axis=(-2, -1)).reshape(-1, len(years))
        lower, middle, upper = np.quantile(effect, [0.05, 0.5, 0.95], axis=0)
        ax.plot(years, middle, color=COLOURS[0])
        ax.fill_between(years, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
        ax.axvline(fit.next_year - 0.5, color="grey", linestyle=":")
        title = getattr(component, "name", type(component).__name__)
        finish(ax, title, "Year", "Change of the log rate", **marks(fit))

    for component in fit.model.components:
        if table := _component_estimates(fit, component):
            shown = pd.DataFrame.from_dict(table, "index", columns=["Median", "5%", "95%"])
            yield Table(f"The parameters of {component.describe()}.", shown.map("{:.3g}".format))
        yield from component.warnings(fit.data, years)
    yield panels(
        "What each adds to the log death rate, on average over the sexes and ages, with its 90% band. The "
        "data end at the dotted line.",
        fit.model.components,
        plot,
    )


def _component_estimates(fit: Fit, component: Component) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name in component.parameters(fit.data):
        draws = fit.posterior[name]
        quantiles = np.quantile(draws.values.reshape(fit.draws, -1), [0.5, 0.05, 0.95], axis=0)
        labels = [in_words(label, fit.posterior) for label in scalar_names(draws)]
        found |= dict(zip(labels, quantiles.T, strict=True))
    return found
