"""A note names an option once, and the command line turns it into a flag that exists."""

import ast
import json
import re
import shlex
from functools import cache
from pathlib import Path

import pytest
import typer
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.cli.book_options import BookReading
from mortality_ppl.cli.output import as_flag, in_flags
from mortality_ppl.notes import Note, Option, is_caution, restored, saved_parts
from mortality_ppl.storage.released import migrations

PACKAGE = Path(mp.__file__).parent
COMMANDS = typer.main.get_command(app).commands
FLAGS = {
    flag: parameter
    for command in COMMANDS.values()
    for parameter in command.params
    for flag in (*parameter.opts, *parameter.secondary_opts)
}


@cache
def library_nodes():
    """Every call and constant outside the command line, with its place."""
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        if PACKAGE / "cli" not in path.parents:
            name = path.relative_to(PACKAGE)
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            found += [(f"{name}:{x.lineno}", x) for x in nodes if isinstance(x, ast.Call | ast.Constant)]
    return found


def named_options():
    """Each `Option` in the source, with its value where that is written out."""
    for place, node in library_nodes():
        if isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in ("Option", "notes.Option"):
            try:
                yield place, Option(*map(ast.literal_eval, node.args))
            except ValueError:
                yield place, Option(ast.literal_eval(node.args[0]))


def through_json(text):
    return restored(*json.loads(json.dumps([text, saved_parts(text), is_caution(text)])))


def test_every_option_that_a_note_names_is_a_flag():
    options = list(named_options())
    assert len(options) > 40
    for place, option in options:
        flag, *values = shlex.split(as_flag(option))
        assert flag in FLAGS, place
        if values:
            assert not FLAGS[flag].is_flag, place


def test_only_the_command_line_spells_flags():
    texts = [(place, node.value) for place, node in library_nodes() if isinstance(node, ast.Constant)]
    assert [place for place, text in texts if re.search(r"(^|\s)--[a-z]", str(text))] == []


@pytest.mark.parametrize(
    ("option", "in_python", "flag"),
    [
        (Option("base_year"), "base_year", "--base-year"),
        (Option("covid", True), "covid=True", "--covid"),
        (Option("dayfirst", False), "dayfirst=False", "--monthfirst"),
        (Option("draws", 0), "draws=0", "--draws 0"),
        (Option("years", (1990, 2019)), "years=(1990, 2019)", "--years 1990-2019"),
        (Option("coding_changes", [1997, 2005]), "coding_changes=[1997, 2005]", "--coding-changes 1997,2005"),
        (Option("ignore", ["a b", "c"]), "ignore=['a b', 'c']", "--ignore 'a b' --ignore c"),
    ],
)
def test_an_option_reads_rightly_in_both_before_and_after_saving(option, in_python, flag):
    made = Note("In the reference:", Note("./a.csv {odd}. Pass", option, "."))
    for text in (made, through_json(made)):
        assert text == f"In the reference: ./a.csv {{odd}}. Pass {in_python}."
        assert in_flags(text) == f"In the reference: ./a.csv {{odd}}. Pass {flag}."


def test_a_shell_reads_a_remedy_back_as_the_python_value():
    labels = {"cause": {"Crohn's disease; other": "all", "$x": "y"}}
    words = shlex.split(as_flag(Option("recode", labels)))
    assert words[::2] == ["--recode", "--recode"]
    assert BookReading(recode=words[1::2]).arguments() == {"recode": labels}


def test_a_note_that_was_saved_with_its_finished_wording_keeps_it():
    loaded = restored("Pass odd=True.", migrations.note_parts("Pass --odd."), caution=False)
    for text in (loaded, through_json(loaded)):
        assert (text, in_flags(text), text.caution) == ("Pass odd=True.", "Pass --odd.", False)
        assert in_flags(Note("Then:", text)) == "Then: Pass --odd."


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_notes_and_advice_of_released_fits_keep_both_wordings(tmp_path):
    compared = []
    for path in sorted((Path(__file__).parents[1] / "promises" / "fits").glob("78a00b5/*.nc"))[::4]:
        stored = xr.load_datatree(path)
        fit = mp.load(path)
        saved = json.loads(stored["notes"]["json"].item()) if "notes" in stored else []
        loaded = [[text, in_flags(text), is_caution(text)] for text in fit.notes]
        assert all(row in loaded for row in saved), path.name
        compared += [shell for text, shell, _ in saved if shell != text]
    assert compared
