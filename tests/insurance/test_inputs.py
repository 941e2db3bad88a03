"""A public function reads each of its files once, before the work."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from tests.insurance.makeham import TABLE, book

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PENSIONS = book(sex="f", age=85, product="annuity", benefit=10, count=5000, quota_share=0.5)


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """How often each file is opened."""
    monkeypatch.chdir(tmp_path)
    PENSIONS.to_csv("book.csv", index=False)
    TABLE.assign(clerk="x").to_csv("top.csv", index=False)
    pd.DataFrame({"maturity": [1, 50], "rate": 0.02}).to_csv("curve.csv", index=False)
    counts = Counter()
    path_open = Path.open

    def counted(path, *args, **kwargs):
        counts[path.name] += path.suffix == ".csv"
        return path_open(path, *args, **kwargs)

    monkeypatch.setattr(Path, "open", counted)
    return counts


def test_the_capital_reads_each_file_once_and_gives_what_the_objects_give(opened, known_fit):
    fit = known_fit([[[0.08]]])
    found = mp.solvency_capital(fit, "book.csv", discount="curve.csv", closure="top.csv")
    assert +opened == {"book.csv": 1, "curve.csv": 1, "top.csv": 1}
    assert any("'clerk'" in text for text in found.notes)
    expected = mp.solvency_capital(fit, PENSIONS, discount=0.02, closure=TABLE)
    np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-9)


@pytest.mark.parametrize("value", [mp.best_estimate, mp.solvency_capital])
def test_a_discount_of_none_is_refused_and_does_not_value_one_year_alone(value):
    with pytest.raises(ValueError, match="discount"):
        value(TABLE, PENSIONS, discount=None)


def test_an_unknown_closure_is_refused_even_where_one_year_needs_none():
    with pytest.raises(ValueError, match="closure must be one of"):
        mp.portfolio_loss(TABLE.head(3), book(age=20, term=1), closure="kanisto")
