"""The report's sections on the data of several populations, and on how well each is fitted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mortality_ppl.common.blas import one_blas_thread
from mortality_ppl.data.container.mortality import MortalityData, data_facts
from mortality_ppl.data.container.withheld import has_counts
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.populations import JointFit
from mortality_ppl.notes import apart
from mortality_ppl.report import diagnostics
from mortality_ppl.report.document import Block, Table, facts
from mortality_ppl.report.plots.style import leading
from mortality_ppl.report.side_by_side import LONG_TABLE
from mortality_ppl.validation.checks import LEVEL, finding, validate
from mortality_ppl.validation.fitted import residuals
from mortality_ppl.validation.result import Check

_TESTED = 5  # with more, no p-value from the simulated tables could stay small after Bonferroni's rule
_DRAWS = 100


def specification(fits: JointFit, seed: int) -> Iterator[Block]:
    table = pd.DataFrame.from_dict({name: _facts(fit.data) for name, fit in fits.items()}, "index")
    same = table.nunique(dropna=False) == 1
    if same.any():
        yield facts("The data of each population.", table.loc[:, same].iloc[0].to_dict())
    if not same.all():
        yield Table("The populations.", table.loc[:, ~same].fillna(""), folded=len(fits) > LONG_TABLE)
    member = leading(fits)
    name = next(name for name, fit in fits.items() if fit is member)
    model = diagnostics.model_in_words(member) | {"model": type(fits.model).__name__}
    yield facts(f"The model, as it is for {name}.", model)
    yield diagnostics.run(member, seed)


def _facts(data: MortalityData) -> dict[str, str]:
    found = {name: text for name, text in data_facts(data).items() if not name.startswith("note")}
    if has_counts(data):
        years = data.deaths["year"].values[data.observed.values.any(axis=(1, 2, 3))]
        found["years"] = f"{years[0]} to {years[-1]}"
    return found


def joint_checks(fits: Mapping[str, Fit], seed: int) -> dict[str, Check]:
    """Each test on the populations with the most deaths, joined by Bonferroni's rule."""
    largest = sorted(fits, key=lambda name: -float(fits[name].data.deaths.sum()))[:_TESTED]
    with apart():  # the populations' notes would lose their names
        each = {name: validate(fits[name], seed=seed) for name in largest}
    return {test: _joined({name: each[name][test] for name in largest}) for test in each[largest[0]]}


def _joined(checks: Mapping[str, Check]) -> Check:
    first = next(iter(checks.values()))
    tested = {name: check.p_value for name, check in checks.items() if check.p_value is not None}
    if not tested:
        return first
    worst = min(tested, key=lambda name: tested[name])
    p_value = min(1.0, len(tested) * tested[worst])
    return Check(
        first.name,
        "rejected" if p_value <= LEVEL else "not rejected",
        f"{finding(first.name, p_value)} The largest departure is that of {worst}.",
        pd.DataFrame({"p": tested}),
        p_value,
    )


def validation(fits: Mapping[str, Fit], checks: Mapping[str, Check]) -> Iterator[Block]:
    subject = "every population" if len(fits) <= _TESTED else f"the {_TESTED} populations with most deaths"
    yield f"The tests are run on {subject}. The least p is then multiplied by the number tested."
    yield from diagnostics.validation(checks)
    with apart(), one_blas_thread():
        scores = {name: residuals(fit.thin(_DRAWS)).values for name, fit in fits.items()}
    table = pd.DataFrame(
        {
            "Root mean square residual": {name: np.sqrt(np.nanmean(x**2)) for name, x in scores.items()},
            "Largest residual": {name: np.nanmax(abs(x)) for name, x in scores.items()},
        }
    )
    yield Table(
        "Every population's Pearson residuals, worst first. A model that fits has residuals of about 1. "
        "The report on one population has its maps.",
        table.sort_values("Root mean square residual", ascending=False).round(2),
        folded=len(fits) > LONG_TABLE,
    )
