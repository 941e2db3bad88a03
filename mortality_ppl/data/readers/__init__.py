"""Every reader: the publishers' formats, plain tables, policies, curves and life tables."""
