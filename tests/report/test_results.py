import pandas as pd

from mortality_ppl.report.results import RESULTS, write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@sum", "-x", "plain"], "amount": [-1, 2, 3, 4]})
    write_csv(table, tmp_path / "table.csv", RESULTS)
    lines = (tmp_path / "table.csv").read_text().split()
    assert lines == ["'=name,amount", "'=1+1,-1", "'@sum,2", "'-x,3", "plain,4"]
