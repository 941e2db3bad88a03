"""One event a life, against enumeration and against simulation."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import stats

import ecrp

SIMULATIONS = 2_000_000


def in_cells(q, loss, count, variances=(0.0, 0.01), **options):
    q = np.atleast_2d(q)
    return ecrp.PortfolioDraws(
        intensity=q,
        weights=np.full((*q.shape, len(variances)), 1 / len(variances)),
        variances=np.tile(variances, (len(q), 1)),
        cell=np.arange(q.shape[1]),
        loss=loss,
        count=count,
        **options,
    )


def brute_force(book, seed=1):
    """Binomial deaths in each cell. It shares no code with the package."""
    rng, v = np.random.default_rng(seed), np.maximum(book.variances[0], 1e-12)
    draw = rng.integers(len(book.intensity), size=SIMULATIONS)
    factor = rng.gamma(1 / v, v, (SIMULATIONS, len(v))).mean(axis=1)
    cells = zip(book.intensity.T, book.count.astype(int), book.loss, strict=True)
    return book.sign * sum(y * rng.binomial(n, np.minimum(q[draw] * factor, 1)) for q, n, y in cells)


def random_book(seed):
    rng = np.random.default_rng(seed)
    q = np.exp(rng.uniform(np.log(0.002), np.log(0.3), 6)) * rng.lognormal(0, 0.05, (3, 1))
    loss = rng.lognormal(10, 1, 6) * rng.choice([1, 1, -1], 6)
    return in_cells(q, loss, rng.choice([1, 5, 100], 6), (0.0, rng.uniform(0, 0.05), 0.01))


BOOKS = {
    "two outliers": in_cells([0.002, 0.004, 0.06, 0.067], [31e3, 47e3, 1e7, 1e7], [2500, 2500, 1, 1]),
    "old annuitants": in_cells([0.09, 0.15, 0.25], [61e3, 43e3, 29e3], [400, 300, 100], sign=-1),
    "one huge policy": in_cells([0.01, 0.02, 0.001], [11e3, 27e3, 1e9], [300, 200, 1]),
    "very likely events": in_cells([0.45, 0.6], [1.0, 2.3], [30, 20], (0.0, 0.004)),
    **{f"random {seed}": random_book(seed) for seed in range(4)},
}


@pytest.mark.filterwarnings("ignore:the loss of life")
@pytest.mark.parametrize("name", BOOKS)
def test_the_tail_is_that_of_a_simulation(name):
    total, sample = ecrp.aggregate_draws(BOOKS[name], events="bernoulli").predictive, brute_force(BOOKS[name])
    # Four standard errors of the simulated level, and then the 2% that is promised.
    step = 4 * np.sqrt(0.995 * 0.005 / SIMULATIONS)
    low, at_risk, high = np.quantile(sample, [0.995 - step, 0.995, 0.995 + step])
    slack = 0.02 * (at_risk - sample.mean())
    assert low - abs(slack) <= total.quantile(0.995) <= high + abs(slack)
    excess = np.maximum(sample - at_risk, 0) / 0.005
    shortfall, error = at_risk + excess.mean(), excess.std() / np.sqrt(SIMULATIONS)
    assert total.expected_shortfall(0.995) == pytest.approx(
        shortfall, abs=max(0.02 * (shortfall - sample.mean()), 4 * error)
    )
    assert total.bernoulli_error < 5e-4


def enumerated(q, loss):
    dead = np.array(list(itertools.product([0, 1], repeat=len(q))))
    return dead, np.where(dead, q, 1 - q).prod(axis=1), dead @ loss


@pytest.mark.parametrize("q", [[0.4, 0.5, 0.7, 0.9, 0.36], [0.01, 0.03, 0.1, 0.2, 0.05]])
def test_a_few_lives_with_losses_of_both_signs(q):
    q, loss = np.array(q), np.array([3, -2, 7, 1, 4])
    dead, chance, totals = enumerated(q, loss)
    book = ecrp.Portfolio(q, loss)
    total, x = ecrp.aggregate(book, events="bernoulli"), np.arange(-3, 16)
    assert total.cdf(x) == pytest.approx((totals <= x[:, None]) @ chance, abs=total.bernoulli_error + 1e-9)
    assert total.std() ** 2 == pytest.approx(q * (1 - q) @ loss**2)
    at = totals == total.quantile(0.95)
    parts = ecrp.contributions(book, 0.95, events="bernoulli")
    assert parts.value_at_risk.values == pytest.approx(
        chance[at] @ dead[at] * loss / chance[at].sum(), abs=2e-3
    )
    assert float(parts.expected_shortfall.sum()) == pytest.approx(total.expected_shortfall(0.95), rel=1e-4)


def test_equal_lives_under_a_factor_are_a_mixed_binomial():
    total = ecrp.aggregate_draws(in_cells([0.15], [1], [1000], (0.01,)), events="bernoulli").predictive
    factor, deaths = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 100, scale=0.01), np.arange(80, 240)
    exact = stats.binom.cdf(deaths[:, None], 1000, 0.15 * factor).mean(axis=1)
    assert total.cdf(deaths) == pytest.approx(exact, abs=1e-4)


def test_poisson_warns_of_the_tail_and_not_of_the_variance():
    outliers = ecrp.Portfolio(np.append(np.full(500, 0.01), 0.03), np.append(np.full(500, 1e4), 5e4 * 40))
    with pytest.warns(UserWarning, match="Poisson moves the 99.5% level|life 500"):
        assert "99.5% level" in " ".join(ecrp.aggregate(outliers).notes)
    rare = ecrp.Portfolio([0.001, 0.002], [100, 90])
    with warnings.catch_warnings(action="error"):
        total = ecrp.aggregate(rare)
    with pytest.warns(ecrp.ApproximationWarning, match="99.99999% level"):
        total.quantile(0.9999999)
    assert len(total.notes) == 1


@pytest.mark.parametrize(
    ("book", "options", "message"),
    [
        (ecrp.Portfolio([1.5], 1), {}, r"intensity\[0\] is 1.5"),
        (ecrp.Portfolio([0.1], 1), {"method": "panjer"}, "leave the method out"),
        (ecrp.Portfolio([0.1, 0.1], 1, groups=[ecrp.RiskGroup([0, 1], 0.1)]), {}, "no risk groups"),
    ],
)
def test_what_it_cannot_take_is_refused(book, options, message):
    with pytest.raises(ValueError, match=message):
        ecrp.aggregate(book, events="bernoulli", **options)


@pytest.mark.parametrize("q", [0.1, 0.05, 0.3, 0.01, 0.005])
def test_a_level_at_the_top_of_an_atom_gives_that_atom(q):
    book = in_cells([q], [700], [1], variances=(0.0,))
    total = ecrp.aggregate_draws(book, events="bernoulli").predictive
    assert total.quantile([1 - q, 1 - q + 1e-9]).tolist() == [0, 700]
    assert total.expected_shortfall(1 - q) == pytest.approx(700)
