"""Every warning stays on the result that it concerns."""

import html

import numpy as np
import pytest

import ecrp

OLD = ecrp.Portfolio(np.full(50, 0.4), 1.0)


def test_a_distribution_keeps_and_shows_its_warnings():
    with pytest.warns(ecrp.ApproximationWarning) as caught:
        total = ecrp.aggregate(OLD, unit=3.0)
    assert len(total.notes) == 2
    assert total.notes == tuple(str(warning.message) for warning in caught)
    assert all(text in repr(total) and html.escape(text) in total._repr_html_() for text in total.notes)
    assert ecrp.aggregate(ecrp.Portfolio(np.full(50, 0.01), 1.0)).notes == ()


def test_a_mixture_and_its_predictive_have_the_same_notes():
    book = ecrp.PortfolioDraws(intensity=[[0.4], [0.41]], cell=np.zeros(50), loss=1.0)
    with pytest.warns(ecrp.ApproximationWarning, match="Poisson"):
        mixture = ecrp.aggregate_draws(book)
    (text,) = mixture.notes
    assert mixture.predictive.notes == (text,)
    assert text in repr(mixture)


def test_contributions_sensitivities_and_joint_totals_keep_their_warnings():
    with pytest.warns(ecrp.ApproximationWarning, match="Poisson") as caught:
        parts = ecrp.contributions(OLD, 0.9)
    with pytest.warns(ecrp.ApproximationWarning):
        slopes = ecrp.sensitivities(OLD, 0.9)
    with pytest.warns(ecrp.ApproximationWarning):
        joint = ecrp.aggregate_joint(OLD, OLD)
    text = str(caught[0].message)
    assert parts.notes == (text,)
    assert text in repr(parts)
    # Neither takes the option that the others advise.
    advice = text.replace("use events='bernoulli'", "check the result with ecrp.simulate")
    assert slopes.attrs["notes"] == joint.attrs["notes"] == [advice]
