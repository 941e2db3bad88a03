"""Deaths and exposures: one checked container and its readers."""

from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.readers.formats import read_data
from mortality_ppl.data.readers.grim import read_grim
from mortality_ppl.data.readers.hcd import read_hcd
from mortality_ppl.data.readers.hmd import read_hmd
from mortality_ppl.data.readers.populations import read_populations
from mortality_ppl.data.readers.tidy import read_comparability, read_csv
from mortality_ppl.data.readers.who import read_who
from mortality_ppl.data.readers.wonder import read_wonder

__all__ = [
    "MortalityData",
    "read_comparability",
    "read_csv",
    "read_data",
    "read_grim",
    "read_hcd",
    "read_hmd",
    "read_populations",
    "read_who",
    "read_wonder",
]
