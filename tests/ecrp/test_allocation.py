from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ecrp
from tests.ecrp.books import books, methods

TAILS = st.sampled_from([(0.99, "upper"), (0.999, "upper"), (0.02, "lower")])


@given(books(), TAILS)
def test_contributions_sum_to_the_measure_on_both_engines(book, tail):
    q, tail = tail
    found = []
    for method in methods(book):
        dist, parts = ecrp.aggregate(book, 1, method), ecrp.contributions(book, q, 1, method, tail=tail)
        for name, total in (
            ("value_at_risk", dist.quantile(q)),
            ("expected_shortfall", dist.expected_shortfall(q, tail)),
        ):
            total = pytest.approx(total, rel=1e-9, abs=1e-9)
            assert float(getattr(parts, name).sum() + parts.unallocated[name]) == total
            assert float(parts.by_factor[name].sum()) + np.sum(book.shift) == total
        found.append(parts.expected_shortfall)
    np.testing.assert_allclose(found[0], found[-1], atol=1e-8)


@pytest.mark.parametrize("method", ["panjer", "fourier"])
def test_contributions_match_enumeration(method):
    # Two lives on one factor, and a joint event; the three counts are negative multinomial.
    book = ecrp.Portfolio([0.5, 0.3], [2, 5], [[1], [1]], [0.5], groups=[ecrp.RiskGroup([0, 1], 0.2)])
    n = np.indices((40, 40, 40)).reshape(3, -1).T
    p = stats.nbinom.pmf(n.sum(1), 2, 2 / 3) * stats.multinomial.pmf(n, n.sum(1), [0.5, 0.3, 0.2])
    own = (n[:, :2] + n[:, 2:]) * [2, 5]
    total, v = own.sum(1), ecrp.aggregate(book).quantile(0.99)
    tail = p * ((total > v) + (total == v) * (p[total <= v].sum() - 0.99) / p[total == v].sum())
    parts = ecrp.contributions(book, 0.99, method=method)
    np.testing.assert_allclose(parts.expected_shortfall, tail @ own / 0.01, rtol=1e-9)
    np.testing.assert_allclose(parts.value_at_risk, np.average(own, 0, p * (total == v)), rtol=1e-9)
    assert parts.by_group(["a", "a"])["value_at_risk"].sel(group="a") == pytest.approx(v)


def test_contributions_of_a_book_whose_first_probability_underflows():
    book = ecrp.Portfolio([3000, 900, 2], [1, 3, 500], [[0.5, 0.3, 0.2]] * 3, [0, 0.001, 0.05])
    total = ecrp.aggregate(book).expected_shortfall(0.995)
    panjer, fourier = (
        ecrp.contributions(book, 0.995, method=m).expected_shortfall for m in ("panjer", "fourier")
    )
    assert float(panjer.sum()) == pytest.approx(total, rel=1e-9)
    np.testing.assert_allclose(panjer, fourier, rtol=1e-8)


@settings(max_examples=25)
@given(books(), TAILS, st.sampled_from(["expected_shortfall", "quantile"]))
def test_derivatives_match_finite_differences(book, tail, measure):
    (q, tail), step = tail, 1e-6

    def value(**change):
        dist = ecrp.aggregate(replace(book, **change), 1, methods(book)[0])
        return (
            dist.quantile(q, interpolate=True) if measure == "quantile" else dist.expected_shortfall(q, tail)
        )

    def slope(changed):
        """One-sided, as a variance may be 0, and of second order."""
        ends = [value(**changed(k * step)) for k in range(3)]
        return pytest.approx(np.dot([-1.5, 2, -0.5], ends) / step, rel=2e-3, abs=2e-3)

    rng = np.random.default_rng(1)
    moves = {name: rng.random(getattr(book, name).shape) for name in ("intensity", "weights", "variances")}
    moves["weights"] -= moves["weights"].mean(axis=1, keepdims=True)
    found = [ecrp.sensitivities(book, q, 1, method, measure=measure, tail=tail) for method in methods(book)]
    for name, move in moves.items():
        expected = slope(lambda h, name=name, move=move: {name: getattr(book, name) + h * move})
        assert all((each[name].values * move).sum() == expected for each in found)
    if book.groups:
        expected = slope(lambda h: {"groups": [replace(book.groups[0], intensity=0.1 + h)]})
        assert found[0]["group_intensity"].item() == expected


@pytest.mark.parametrize("method", ["panjer", "fourier"])
def test_over_draws_the_measure_is_the_predictive_one(method):
    rng = np.random.default_rng(1)
    loss, shift = rng.uniform(1, 9, (2, 20, 6))
    book = ecrp.PortfolioDraws(
        intensity=rng.uniform(0.01, 0.1, (20, 2)),
        weights=rng.dirichlet([3, 3], (20, 2)),
        variances=rng.uniform(0, 0.2, (20, 2)),
        cell=[0, 1] * 3,
        count=[5, 10, 0] * 2,
        loss=loss.__getitem__,
        shift=shift.__getitem__,
    )
    total = ecrp.aggregate_draws(book, 1).predictive.expected_shortfall(0.99)
    parts = ecrp.contributions(book, 0.99, 1, method)
    assert float(parts.expected_shortfall.sum() + parts.unallocated["expected_shortfall"]) == pytest.approx(
        total, rel=1e-9
    )
    assert abs(parts.unallocated["expected_shortfall"]) < 0.1
    moved = ecrp.aggregate_draws(replace(book, intensity=book.intensity + 1e-7), 1).predictive
    slope = ecrp.sensitivities(book, 0.99, 1, method)["intensity"].sum()
    assert float(slope) == pytest.approx((moved.expected_shortfall(0.99) - total) / 1e-7, rel=1e-4)
