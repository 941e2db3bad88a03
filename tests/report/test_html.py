import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from playwright.sync_api import sync_playwright

import mortality_ppl as mp
from mortality_ppl.plots.diagnostics import updates
from mortality_ppl.plots.labels import name_in_words, text_in_words
from mortality_ppl.report.backtest import OWN, Backtests
from mortality_ppl.report.compose import Report, read_choices
from mortality_ppl.report.diagnostics import prior_table
from mortality_ppl.report.outlook import YearEnd
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")

LABEL = "<script>console.error(1)</script> $\\bad{$"
BOOK = pd.DataFrame({"sex": ["m"], "age": 62, "benefit": 1000, "product": "term", "term": 5, "count": 2000})
SECTIONS = [
    "Data and model",
    "Convergence",
    "Prior and posterior",
    "Predictive checks",
    "Validation tests",
    "Backtest",
    "Forecasts",
    "Life expectancy",
    "People and deaths",
    "Causes of death",
]


@pytest.fixture(scope="module")
def unconverged():
    data = simulated(ages=(60, 70, 80), sexes=["male"], sigma=(0.1,)).merge_causes({LABEL: ["cancer"]})
    with warnings.catch_warnings(action="ignore", category=mp.ConvergenceWarning):
        return mp.AdditiveModel(data, trend=mp.ArctanTrend()).sample(30, chains=2, seed=1, progress=False)


@pytest.mark.slow
def test_in_a_browser(unconverged, chromium, tmp_path):
    path, errors, requests = tmp_path / "report.html", [], []
    with pytest.warns(mp.ConvergenceWarning):
        mp.write_report(unconverged, path, policies=BOOK, discount=0.01, title=LABEL, horizon=5)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        verdict, *sections = page.locator("h2").all_inner_texts()
        assert (verdict, sections) == (
            "Do not use these figures: the fit has NOT converged.",
            [*SECTIONS, "Losses", "Capital"],
        )
        assert page.locator("script").count() == 0
        assert page.locator("h1").inner_text() == f"{LABEL} (simulated data)"
        assert page.get_by_role("rowheader", name=LABEL, exact=True).count() > 0
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 10
        assert min(widths) > 1000
        assert all("NOT converged" in text for text in page.locator("figcaption").all_inner_texts())
        page.locator("figure").last.scroll_into_view_if_needed()
        assert page.locator("#alarm").bounding_box()["y"] == 0
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


@pytest.mark.slow
def test_a_converged_fit_with_a_stochastic_trend(stochastic_fit, tmp_path):
    mp.write_report(stochastic_fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<li>The fit has converged" in page
    words = re.sub(r"<style>.*?</style>|<[^>]*>", "", page, flags=re.S)
    assert re.findall(r"\w\[|Normal\(", words) == []
    assert "NOT" not in "".join(line for line in page.splitlines() if "base64" not in line)
    assert "fixed curve" not in page
    assert f"pymc {stochastic_fit.idata.attrs['pymc_version']}" in page


def test_the_verdict_names_a_missing_factor(tmp_path):
    fit = mp.AdditiveModel(simulated(sexes=["male"]), trend=mp.ArctanTrend(), risk_factors=[]).optimize()
    mp.write_report(fit, tmp_path / "report.html", horizon=2)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Use these figures with care" in page
    assert "This is a point estimate" in page
    assert "The model fails the check of cross-covariance" in page
    assert re.search(r"Cross-covariance: failed\. [^.]* is beyond what chance gives", page)


def test_a_parameter_and_its_prior_in_words(stochastic_fit):
    posterior = xr.Dataset({"share_path": (("chain", "draw", "cause", "wave"), np.zeros((1, 1, 1, 1)))})
    said = text_in_words("at worst share_path[a, b, 10], then tilt_sd and my_own[3]", posterior)
    assert said == (
        "at worst the random walk of a share (a, b, wave 10), then the size of a year's effect by "
        "age and my_own[3]"
    )
    assert [name for name in stochastic_fit.posterior if name_in_words(name) == name] == []
    table = prior_table(list(updates(stochastic_fit, 1, ["tilt_sd"]))).frame
    assert table["Prior"].item() == "0.008 (0.00414 to 0.0154)"  # 0.008 exp(± 1.645 × 0.4)


@pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ConvergenceWarning")
def test_the_report_is_of_the_valuations_year_and_has_the_verdict_of_all_that_it_rests_on(unconverged):
    fit = mp.LeeCarter(simulated(ages=(60, 70, 80), sexes=["male"]).merge_causes()).sample(20, seed=1)
    year = fit.next_year + 2
    previous = mp.solvency_capital(unconverged, BOOK, year - 1, discount=0.01, draws=4)
    year_end = YearEnd(previous=previous, sensitivities=False)
    choices = read_choices(BOOK, mp.Assumptions(discount=0.01), year=year, year_end=year_end)
    report = Report.of(fit, choices, horizon=1, backtest=False)
    assert fit.convergence.converged
    assert report.verdict.tone == "bad"
    assert "In the previous valuation's fit" in report.sections["Convergence"][0]
    expected = mp.life_expectancy(fit, year, basis="cohort").sel(age=65).mean().item()
    assert report.answers["Answer"][f"Complete cohort life expectancy, males of 65 in {year}"] == (
        f"{expected:.1f} years"
    )


@pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ConvergenceWarning")
def test_notebook_summaries(unconverged):
    losses = mp.portfolio_loss(unconverged, BOOK)
    capital = mp.solvency_capital(unconverged, BOOK, discount=0)
    for shown in (unconverged.data, unconverged.model, unconverged):
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()
    assert all("NOT converged: do not rely" in x._repr_html_() for x in (unconverged, losses, capital))
    assert f"{losses.predictive.quantile(0.995):,.0f}" in losses.predictive._repr_html_()


def test_the_backtest_gives_the_coverage_before_the_pandemic_apart():
    data = mp.simulate_population(seed=1, years=(2000, 2024), causes=[]).merge_causes()
    doubled = data.deaths.where(data.deaths["year"] < 2020, 2 * data.deaths)
    fit = mp.LeeCarter(mp.MortalityData(doubled, data.exposure)).sample(200, seed=1)
    backtests = Backtests.of(fit, seed=1)
    early = backtests.results[OWN].summary(["origin", "horizon"])["coverage"].loc[2014].loc[:5].mean()
    _, held, aim = next(backtests.answers())
    assert (held, aim) == (f"{early / 3:.0%}", f"90% is the aim; {early:.0%} before the pandemic")
    assert len(backtests.doubts()) == (early < 0.75)


def test_a_simulated_book_says_so_after_a_trip_through_a_file(tmp_path):
    mp.simulate_policies(5, seed=1).table.to_csv(tmp_path / "book.csv", index=False)
    assert mp.read_policies(tmp_path / "book.csv").notes == (
        "The policies are simulated, and describe nobody.",
    )
    assert not any("simulated" in text for text in mp.read_policies(BOOK).notes)
