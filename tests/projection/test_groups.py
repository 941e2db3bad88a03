"""Fits by population, of which a single fit is a group of one."""

import pickle
from dataclasses import replace

import pytest

import mortality_ppl as mp
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.projection.populations import GroupFit, as_group

DATA = {
    name: mp.simulate_population(seed=seed, causes=[]).select(ages=(70, None), sexes="male")
    for seed, name in enumerate("AB")
}


@pytest.fixture(scope="module")
def fits():
    return mp.LiLee(DATA).sample(20, seed=1)


@pytest.mark.parametrize(
    "use",
    [
        lambda fits: fits.data,
        lambda fits: mp.death_distribution(fits, 2030),
        lambda fits: mp.plot_rates(fits, 2030),
        lambda fits: mp.plot_parameter(fits, "alpha"),
        mp.plot_chains,
        mp.base_table,
        mp.validate,
    ],
)
def test_a_group_never_passes_for_its_first_population(fits, use):
    with pytest.raises(TypeError, match="choose one of A, B"):
        use(fits)


def test_one_fit_is_a_group_of_one(fits):
    alone = as_group(fits["A"])
    assert list(alone.values()) == [fits["A"]]
    assert (alone.convergence, alone.notes) == (fits["A"].convergence, fits["A"].notes)
    assert as_group(fits) is fits


def test_a_group_survives_pickling(fits):
    copy = pickle.loads(pickle.dumps(fits))
    assert copy.notes == fits.notes
    assert copy.total.rates(2030).equals(fits.total.rates(2030))


def test_the_verdict_on_separate_fits_names_the_one_that_failed():
    fits = {name: mp.LeeCarter(data).sample(20, seed=1) for name, data in DATA.items()}
    assert GroupFit(fits).convergence.converged
    fits["B"] = replace(fits["B"], convergence=Convergence(problems=("R-hat is 2.",)))
    assert GroupFit(fits).convergence.problems == ("B: R-hat is 2.",)
