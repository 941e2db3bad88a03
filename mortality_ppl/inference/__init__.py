"""From a design to draws: its log density, its mode, the samplers and their diagnostics."""
