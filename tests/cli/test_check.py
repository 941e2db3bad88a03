from pathlib import Path

import pytest
from typer.testing import CliRunner

from mortality_ppl.cli import app


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("year,sex,age,deaths,population\n2020,f,85+,1234,9000", "1,234 in 9,000 person-years"),
        ("product,sex,age,sum assured,term,count\nterm,m,40,5000,10,3", "15,000"),
        ("maturity,rate\n1,0.021\n2,0.023", "2.300"),
        ("age,qx,qy\n60,0.011,0.007\n61,0.012,0.008", "0.007000"),
    ],
)
def test_it_shows_what_was_understood(tmp_path, text, shown):
    Path(path := tmp_path / "file.csv").write_text(text)
    result = CliRunner().invoke(app, ["check", str(path)], catch_exceptions=False)
    assert (result.exit_code, shown in result.stdout) == (0, True), result.output
