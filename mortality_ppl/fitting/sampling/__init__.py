"""From a log density to its mode, its draws and their verdict."""
