"""From policies and a projection to cash flows and their value. Start at `liabilities`."""
