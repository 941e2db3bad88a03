"""The vocabulary that all readers share."""

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.data.tables import ages, words

AGES = {
    (0, 1): "unter 1 Jahr|moins d'un an|Moins de 1 an|Menos de 1 año|jonger dan 1 jaar|Y_LT1|under 1 år",
    (1, np.nan): "1-Jährige|1 an|1 año|1 jaar|1 år|1 year|Y1",
    (
        5,
        5,
    ): "5 bis unter 10 Jahre|5 bis 9 Jahre|De 5 à 9 ans|De 5 a 9 años|5 tot 10 jaar|5 tot en met 9|5-9 år",
    (85, np.inf): "85 Jahre und mehr|85 und älter|85 ans ou plus|85 y más años|85 jaar of ouder|85+ år|"
    "85 år og derover|85 år eller eldre|85 -|ab 85|Y_GE85|85 years or over|≥85",
}


@pytest.mark.parametrize("group", AGES)
def test_ages_in_each_language(group):
    for label in AGES[group].split("|"):
        np.testing.assert_equal(ages.age_group(label), group, label)


@pytest.mark.parametrize(
    ("header", "female", "male"),
    [
        ("Jahr Geschlecht Alter Gestorbene", "Frauen", "Männer"),
        ("Année Sexe Âge Décès", "F", "H"),
        ("Año Sexo Edad Defunciones", "Mujeres", "Hombres"),
        ("Jaar Geslacht Leeftijd Overledenen", "Vrouwen", "Mannen"),
        ("år kön ålder döda", "kvinnor", "män"),
        ("tid køn alder døde", "K", "M"),
    ],
)
def test_headers_and_sexes_in_each_language(header, female, male):
    rows = pd.DataFrame([[2020, male, 70, 30], [2020, female, 70, 20]], columns=header.split())
    assert mp.read_data(rows.assign(exposure=1000)).deaths.values.ravel().tolist() == [20, 30]


def test_an_initial_that_depends_on_the_language_is_asked_about():
    rows = pd.DataFrame({"year": 2020, "sex": ["H", "M"], "age": [70, 71], "deaths": 9, "exposure": 900})
    with pytest.raises(mp.DataError, match="'H': 'male', 'M': 'female'"):
        mp.read_data(rows)


def test_sexes_in_a_title():
    assert words.sexes_in("Table M, Females (2020)") == {"female"}
    assert words.sexes_in("Hommes et femmes") == {"female", "male"}
