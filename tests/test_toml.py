import pytest

import mortality_ppl as mp

TEXT = '# Coûts en €\nexpense = 50\n[by_group."Zürich"]\nlapse = [0.1, 0.05]\n'


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_toml_is_decoded_as_any_text_is(encoding, newline, tmp_path):
    (tmp_path / "a.toml").write_text(TEXT, encoding, newline=newline)
    expected = mp.Assumptions(expense=50, by_group={"Zürich": {"lapse": [0.1, 0.05]}})
    assert mp.Assumptions.read(tmp_path / "a.toml") == expected


REFUSED = {
    "brackets": ("a = " + "[" * 5000 + "]" * 5000, "16 deep"),
    "a few brackets": ("a = " + "[" * 16 + "]" * 16, "16 deep"),
    "braces": ("a = " + "{a = " * 5000, "16 deep"),
    "dotted key": ("a" + ".a" * 40_000 + " = 1", "16 deep"),
    "quoted header": ("[a" + """ . "\\"" . 'b'""" * 10_000 + "]", "16 deep"),
    "size": ("#" * 1_000_001, "too large"),
    "digits": ("a = " + "1" * 5000, "digits"),
    "binary": ("a\0\0b", "not text"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_toml_past_its_limits_is_refused(case, tmp_path):
    text, reason = REFUSED[case]
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(mp.DataError, match=f"a.toml cannot be read as a TOML file: .*{reason}"):
        mp.Assumptions.read(tmp_path / "a.toml")
