from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import mortality_ppl as mp
from mortality_ppl.data.populations import on_one_grid
from mortality_ppl.plots.forecasts import plot_calibration
from mortality_ppl.projection.populations import GroupFit
from tests.noting import noting


def population(seed, years):
    return mp.simulate_population(seed=seed, years=years, causes=[]).select(ages=(70, None), sexes="male")


DATA = {"Z": population(1, (1990, 2010)), "B": population(2, (1990, 2010)), "M": population(3, (1998, 2004))}


@dataclass(frozen=True)
class Apart:
    """Each population alone, so that an ordinary backtest gives the answer."""

    data: dict

    def __post_init__(self):
        object.__setattr__(self, "data", on_one_grid(self.data))

    def sample(self, *, seed):
        return GroupFit(
            {name: mp.LeeCarter(x).sample(2000, seed=seed) for name, x in self.data.items()}, self
        )


def test_each_population_is_scored_against_its_own_later_years():
    seen = []

    def fitter(model, seed):
        seen.append({name: int(data.deaths["year"][-1]) for name, data in model.data.items()})
        return model.sample(seed=seed)

    with noting("M left out"):
        result = mp.backtest(Apart(DATA), [1997, 2002, 2004], horizon=3, fitter=fitter, seed=1)
    assert seen == [dict.fromkeys("ZB", 1997), dict.fromkeys("ZBM", 2002), dict.fromkeys("ZB", 2004)]
    assert "At origin 1997: M left out, for lack of data before or after it." in result.notes
    assert "At origin 2004: M left out, for lack of data before or after it." in result.notes
    assert result.summary("population").index.tolist() == list("ZBM")
    scored = result.scores["crps"].sel(population="M").notnull().any(("sex", "age", "cause"))
    assert scored.values.tolist() == [[False] * 3, [True, True, False], [False] * 3]
    for name, data in DATA.items():
        alone = mp.backtest(mp.LeeCarter(data), 2002, horizon=3, seed=1)
        for kind in ("scores", "values"):
            expected = getattr(alone, kind)
            own = getattr(result, kind).sel(population=name, drop=True).reindex_like(expected)
            xr.testing.assert_allclose(own["observed"], expected["observed"])
            error = (own["median"] - expected["median"]) / (expected["upper"] - expected["lower"])
            assert np.abs(error).max() < 0.05  # four standard errors
    assert "population" in repr(result)
    assert "simulated" in repr(result)
    lines = plot_calibration(result, ax=Figure().subplots()).get_lines()
    assert [line.get_label() for line in lines][1:] == ["All populations", *"ZBM"]


def test_an_origin_needs_two_populations():
    model = Apart({name: DATA[name] for name in "ZM"})
    with pytest.raises(mp.DataError, match="Fewer than two"):
        mp.backtest(model, 1996)
