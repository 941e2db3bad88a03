"""Deaths and exposures, policies and life tables: checked containers, and their readers."""
