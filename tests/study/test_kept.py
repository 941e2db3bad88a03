"""A study trusts only kept scores that are whole, and that this code made."""

import re

import mortality_ppl as mp
from mortality_ppl.study import running
from tests.noting import noting


def test_altered_or_outdated_scores_are_made_again(tmp_path, monkeypatch):
    def run():
        return mp.run_study(tmp_path / "s.toml", tmp_path, workers=1, progress=False)

    (tmp_path / "s.toml").write_text('models = ["cbd"]\nall_causes = true\n[populations.A]\nsimulate = 1\n')
    first = run()
    (path,) = (tmp_path / "kept").iterdir()
    whole = path.read_text()
    assert run().notes == first.notes
    for damaged in (re.sub(r'("crps": \[)0', r"\g<1>1", whole), whole[:-9], "[]"):
        path.write_text(damaged)
        with noting("1 fit.* no valid checksum"):
            assert run().scores.equals(first.scores)
    monkeypatch.setattr(running, "_CODE", "newer")
    assert any("came from other code" in text for text in run().notes)


def test_any_change_of_the_source_changes_its_digest(tmp_path):
    (tmp_path / "room").mkdir()
    (tmp_path / "room/model.py").write_text("drift = 1")
    before = running._code_digest([tmp_path])
    (tmp_path / "room/model.py").write_text("drift = 2")
    assert running._code_digest([tmp_path]) != before
