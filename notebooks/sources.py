"""The notebooks' data: real files from a folder, or the simulated population."""

import os
import sys
import warnings
from pathlib import Path

import mortality_ppl as mp

sys.path.append(str(Path(__file__).resolve().parents[1]))
from benchmarks import paper

DRAWS = int(os.environ.get("MORTALITY_PPL_DRAWS", 1000))  # in each chain

warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"


def by_cause(folder):
    """Ages 50 and over in 1987 to 2011, by ten causes."""
    if not folder:
        return _simulated()
    print("Real data: Australia, from the GRIM books of the Australian Institute of Health and Welfare.")
    return paper.australia(Path(folder))


def all_causes(folder):
    """The years 1971 to 2013."""
    if not folder:
        return _simulated(years=(1971, 2013)).merge_causes()
    print("Real data: Australia, from the Human Mortality Database.")
    return paper.australia_single_ages(Path(folder)).data


def _simulated(**options):
    print("Simulated data, which describe no real population.")
    return mp.simulate_population(seed=1, **options)
