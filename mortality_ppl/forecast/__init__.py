"""From a fit to statements about future years."""
