import numpy as np
import pytest
from matplotlib.figure import Figure

import mortality_ppl as mp


@pytest.mark.parametrize("rates", [[0.02], [0.02, 0.03]])
def test_the_plot_shows_the_whole_distribution_and_its_caveats(known_fit, rates):
    losses = mp.portfolio_loss(known_fit(np.reshape(rates, (-1, 1, 1))), mp.simulate_policies(500, seed=1))
    ax = Figure().subplots()
    assert mp.plot_loss(losses, ax=ax, level=0.99) is ax
    heights, edges, _ = ax.patches[0].get_data()
    assert heights.sum() == pytest.approx(1, abs=2e-4)
    assert heights @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(losses.predictive.mean(), rel=2e-3)
    assert ax.lines[1].get_xdata()[0] == losses.predictive.quantile(0.99)
    assert "simulated" in ax.get_title()
    assert ("no parameter risk" in ax.patches[0].get_label()) == (len(rates) == 1)
