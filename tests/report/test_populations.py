"""One report on several populations, and the checks of one of them."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad

import mortality_ppl as mp
from mortality_ppl.evaluation.gaps import Comparison
from mortality_ppl.model.components.gap import Gap
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import Surface
from mortality_ppl.projection.populations import GroupFit
from mortality_ppl.report.backtest import OWN, Backtests
from mortality_ppl.report.compose import BookChoices, Report
from mortality_ppl.report.populations import gap_variances, ranking
from tests.noting import noting
from tests.tables import changed, frozen, simulated

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning", "ignore:.*for trend")

POOR = "<b>poor</b> $\\bad{$"


def men(seed, level, last=2021, excess=0.0):
    """Their rates are ``level`` times the usual ones, and higher by the share ``excess`` in 2020."""
    data = simulated(seed, years=(2006, 2021), ages=(60, 70, 80), sexes=["male"], sigma=(), lives=1e6)
    factor = level * np.where(data.deaths["year"] == 2020, 1 + excess, 1)
    return changed(data, (data.deaths.values * factor[:, None, None, None]).round()).select(
        years=(2006, last)
    )


@pytest.fixture(scope="module")
def fits():
    data = {"rich": men(1, 0.8), POOR: men(2, 1.3, excess=0.2), "late": men(3, 1.0, last=2018)}
    return mp.CoherentModel(data).sample(100, seed=1, sampler="laplace", progress=False)


def years_lived(rates):
    """From 60 to 90, by integrating the survival curve."""
    hazard = np.append(0, 10 * np.cumsum(rates))
    return quad(lambda t: np.exp(-np.interp(t, [0, 10, 20, 30], hazard)), 0, 30, points=[10, 20])[0]


def text_of(report, path):
    report.write(path)
    return re.sub(r'src="[^"]*"', "", path.read_text(encoding="utf-8"))


def test_the_plot_shows_the_observed_gap_and_that_of_matching_draws(fits):
    ax = mp.plot_gaps(fits, sex="male", populations="rich", against=POOR, horizon=9, ax=Figure().subplots())
    _, median, dots, _ = ax.lines
    crude = {name: (fit.data.deaths[0, 0, :, 0] / 1e6).values for name, fit in fits.items()}
    assert dots.get_ydata()[0] == pytest.approx(years_lived(crude["rich"]) - years_lived(crude[POOR]))
    rich, poor = (fits[name].rates(2030).values.reshape(-1, 3) for name in ("rich", POOR))
    gaps = [years_lived(a) - years_lived(b) for a, b in zip(rich, poor, strict=True)]
    assert median.get_xydata()[-1] == pytest.approx([2030, np.median(gaps)])
    band = ax.collections[0].get_paths()[0].vertices
    assert np.unique(band[band[:, 0] == 2030, 1]) == pytest.approx(np.quantile(gaps, [0.05, 0.95]))
    assert ax.get_title().startswith("Years lived from 60 to 90, males")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sex": "female"}, "sex must be"),
        ({"age": 65}, "age must be"),
        ({"against": "x"}, "no population 'x'"),
        ({"populations": ["rich", "x"]}, "no population 'x'"),
        ({"horizon": 0}, "horizon must be"),
    ],
)
def test_the_plot_refuses(fits, options, message):
    with pytest.raises(ValueError, match=message):
        mp.plot_gaps(fits.thin(4), **{"sex": "male", **options})


def test_the_ranking_follows_the_simulated_levels(fits):
    comparison = Comparison.of(fits, 5)
    table = ranking(comparison, 2021, "male")
    assert table.index.tolist() == ["rich", "late", POOR, "All together"]
    assert table["P(first)"].tolist()[:3] == [">99%", "<1%", "<1%"]
    pooled = sum(fit.data.deaths[0, 0, :, 0].values for fit in fits.values()) / 3e6
    assert comparison.reference.observed[0, 0].item() == pytest.approx(years_lived(pooled))
    assert comparison.reference.observed.sel(year=2019).isnull().all()


def test_the_gaps_variances_are_those_of_their_far_futures(fits):
    member = fits["rich"]
    design = Design(member.model)
    quick = min((x for x in design.components if isinstance(x, Gap)), key=lambda gap: gap.length)
    effect = Surface(design, member.posterior).effect([quick], np.array([2060, 2090, 2120]))
    scaled = (effect**2).mean(axis=(2, 3, 4)).ravel() / gap_variances(member)[quick.length]
    assert scaled.mean() == pytest.approx(1, abs=4 * scaled.std() / np.sqrt(member.draws))


def test_the_report_has_one_verdict_and_the_joint_backtest(fits, tmp_path):
    report = Report.of(fits, BookChoices(), horizon=5)
    assert list(report.sections) == [
        *("Data and model", "Convergence", "Validation tests", "Backtest"),
        *("Forecasts", "Life expectancy", "Gaps", "What is shared"),
    ]
    assert report.answers["Answer"]["Likeliest to live shortest, males in 2026"] == POOR
    assert "Its error against Li–Lee" in report.answers.index
    page = text_of(report, tmp_path / "report.html")
    assert page.count('id="verdict"') == 1
    assert any(text.startswith("late: Its data end") for text in report.verdict.assumptions)
    assert "<b>poor" not in page
    assert "The part that lasts" in page
    assert page.count("Its data end in 2018") == page.count("late: Its data end in 2018") == 1


def test_without_data_the_gaps_are_to_the_first(fits, tmp_path):
    fits.thin(40).save(tmp_path / "fits.nc", data=False)
    report = Report.of(mp.load(tmp_path / "fits.nc"), BookChoices(), horizon=2)
    assert "Years lived from 60 to 90 of rich, males in 2021" in report.answers.index
    assert "saved without its data" in report.sections["Backtest"][0]


def test_li_lee_is_backtested_alone():
    fits = mp.LiLee({"a": men(1, 0.8), "b": men(2, 1.3)}).sample(50, seed=1)
    assert list(Backtests.of(fits, 1).results) == [OWN]
    for fit in (fits["a"], fits.total):
        assert "would test another model" in Backtests.of(fit, 1).reason


def test_fits_with_other_ages_and_years_are_compared_where_they_meet():
    tables = {"nation": men(1, 1.0), "insurer": men(2, 0.7).select(years=(2010, 2019), ages=(70, None))}
    models = {
        name: mp.AdditiveModel(
            data, trend=mp.ArctanTrend(), risk_factors=data.deaths["cause"].values.tolist()
        )
        for name, data in tables.items()
    }
    fits = GroupFit({name: model.optimize() for name, model in models.items()}, mp.JointModel(models))
    comparison = Comparison.of(fits, 3)
    assert (comparison.span.measure, comparison.against) == ("Years lived from 70 to 90", "nation")
    assert comparison.span.years[[0, -1]].tolist() == [2010, 2024]
    assert Backtests.of(fits, 1).reason == "A JointModel has no backtest."


def test_a_members_excess_includes_its_own(fits):
    poor, rich = (mp.excess_deaths(fits[name]).loc[(2020, "all"), "relative"] for name in (POOR, "rich"))
    # A year's ordinary period effect, of about 2%, may take a little of it.
    assert (poor, rich) == pytest.approx((0.2, 0), abs=0.04)
    with pytest.raises(ValueError, match="excess_years in the data"):
        mp.excess_deaths(fits["late"])
    with noting("leaves out 2019, 2020, 2021"):
        table = mp.excess_deaths(fits["late"], baseline=(2006, 2016))
    assert table.index.unique("year").tolist() == [2017, 2018]


def test_a_member_whose_data_end_early_is_checked_forecast_and_reported(fits, tmp_path):
    late = fits["late"].thin(100)
    residuals = mp.residuals(late)
    assert residuals.notnull().all(("sex", "age", "cause")).values.tolist() == [True] * 13 + [False] * 3
    expected = 1e6 * late.rates(2022).mean(("chain", "draw")).values
    assert mp.predict_deaths(late, frozen(late, 2022), seed=1).mean(("chain", "draw"))[
        ..., 0
    ].values == pytest.approx(expected, rel=4 * np.sqrt((1 / expected.min() + late.cell_noise**2) / 100))
    # The verdict of NUTS names other populations' variables too.
    table = fits.convergence.table.reindex(["slow_gap[rich, 0, 0]", "common_sd"], fill_value=1.0)
    late = replace(late, convergence=replace(late.convergence, table=table))
    page = html.unescape(text_of(Report.of(late, BookChoices(), horizon=2), tmp_path / "report.html"))
    assert "would test another model" in page
    assert "Serial correlation" in page
    assert "Those of single populations are left out" in page
