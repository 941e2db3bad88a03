"""Deaths and exposures: one checked container and its readers."""

from mortality_ppl.data.hmd import read_hmd
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.tidy import read_comparability, read_csv

__all__ = ["MortalityData", "read_comparability", "read_csv", "read_hmd"]
