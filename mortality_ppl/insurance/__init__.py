"""Policies, their liabilities and losses, and the capital that they need.

`valuation` gives `best_estimate`, `losses` gives `portfolio_loss`, and `capital` gives `solvency_capital`.
Each builds on those before it. A new product goes in `valuation.products`.
"""
