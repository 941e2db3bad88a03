import warnings

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import mortality_ppl as mp
from mortality_ppl.report.hindsight import OWN, Hindsight
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")

LABEL = "<script>console.error(1)</script> $\\bad{$"
BOOK = pd.DataFrame({"sex": ["m"], "age": 62, "benefit": 1000, "term": 5, "count": 2000})
SECTIONS = [
    "Data and model",
    "Convergence",
    "Prior and posterior",
    "Predictive checks",
    "Validation tests",
    "Backtest",
    "Forecasts",
    "Life expectancy",
    "Causes of death",
]


@pytest.fixture(scope="module")
def unconverged():
    data = simulated(ages=(60, 70, 80), sexes=["male"], sigma=(0.1,)).merge_causes({LABEL: ["cancer"]})
    with warnings.catch_warnings(action="ignore", category=mp.ConvergenceWarning):
        return mp.AdditiveModel(data).sample(30, chains=2, seed=1, progress=False)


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
            "Do not use this fit: it has NOT converged.",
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


def test_a_converged_fit_with_a_wandering_trend(stochastic_fit, tmp_path):
    mp.write_report(stochastic_fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>The fit has converged" in page
    assert "NOT" not in "".join(line for line in page.splitlines() if "base64" not in line)
    assert "fixed curve" not in page
    assert f"pymc {stochastic_fit.idata.attrs['pymc_version']}" in page


def test_the_verdict_names_a_missing_factor(tmp_path):
    fit = mp.AdditiveModel(simulated(sexes=["male"]), risk_factors=[]).optimize()
    mp.write_report(fit, tmp_path / "report.html", horizon=2)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>This is a point estimate, but the data reject the model" in page
    assert "The cross-covariance test rejects" in page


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
    hindsight = Hindsight.of(fit, seed=1)
    early = hindsight.results[OWN].summary(["origin", "horizon"])["coverage"].loc[2014].loc[:5].mean()
    _, held, aim = next(hindsight.answers())
    assert (held, aim) == (f"{early / 3:.0%}", f"90% is the aim; {early:.0%} before the pandemic")


def test_a_simulated_book_says_so_after_a_trip_through_a_file(tmp_path):
    mp.simulate_policies(5, seed=1).table.to_csv(tmp_path / "book.csv", index=False)
    assert mp.read_policies(tmp_path / "book.csv").notes == (
        "The policies are simulated, and describe nobody.",
    )
    assert not any("simulated" in text for text in mp.read_policies(BOOK).notes)
