"""ecrp's notes reach a result as our own, with a remedy that our user has."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ecrp
import mortality_ppl as mp
from mortality_ppl.cli.output import in_flags
from mortality_ppl.insurance.losses.aggregation import repeat_notes
from mortality_ppl.notes import Note

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.ForecastWarning")


def test_a_coarse_unit_is_noted_once_with_its_flag(known_fit):
    book = pd.DataFrame({"sex": ["m"], "age": 62, "benefit": 1, "product": "term", "term": 1, "count": 5000})
    with pytest.warns(ecrp.ApproximationWarning, match="use a smaller unit"):
        losses = mp.portfolio_loss(known_fit(np.full((3, 1, 1), 0.002)), book, unit=3, pandemic=False)
    (text,) = [text for text in losses.notes if "rounding" in text]
    assert isinstance(text, Note)
    assert in_flags(text).endswith("use a smaller --unit.")


def test_a_raised_unit_advises_no_method(monkeypatch):
    monkeypatch.setattr("ecrp._grid.unit.QUICK_WORK", 0)
    monkeypatch.setattr("ecrp._grid.unit.SLOW_WORK", 1e4)
    book = ecrp.PortfolioDraws(intensity=[[0.01]], cell=[0, 0], loss=[1013.7, 2971.3], count=[500, 500])
    mixture = ecrp.aggregate_draws(book, checks=False)
    with pytest.warns(ecrp.ApproximationWarning, match="the unit was raised"):
        (text,) = repeat_notes(mixture.notes)
    assert re.search(r"give unit=[\d.]+\.$", text)
    assert re.search(r"give --unit [\d.]+\.$", in_flags(text))


def test_only_ecrps_public_names_are_used():
    """import-linter checks the imports; this checks what is reached through the package."""
    used = set()
    for path in Path(mp.__file__).parent.rglob("*.py"):
        used |= set(re.findall(r"\becrp\.(\w+)", path.read_text(encoding="utf-8")))
    assert {"aggregate_draws"} < used <= set(ecrp.__all__)
