"""The same work in lifelib's BasicTerm_ME and in the package aggregate, and here, in one run.

Each time is the least of several, in CPU seconds, with the files read and the models declared beforehand.
"""

import time
import warnings

import aggregate
import modelx
import numpy as np
from threadpoolctl import threadpool_limits

import ecrp
import mortality_ppl as mp
from benchmarks import lifelib_term
from benchmarks.engines import SIZES, VARIANCES
from benchmarks.page import conclude, table

FOLDER = lifelib_term.FOLDER.with_name("BasicTerm_ME")


def race(work, peer, theirs, ours, rounds):
    """In turn, so that both meet the same load on the machine."""
    seconds, answers = np.zeros((rounds, 2)), [None, None]
    for i, j in np.ndindex(seconds.shape):
        start = time.process_time()
        answers[j] = (theirs, ours)[j]()
        seconds[i, j] = time.process_time() - start
    least = seconds.min(axis=0)
    row = {"Work": work, "Peer": peer}
    row |= {"Its answer": f"{np.sum(answers[0]):,.0f}", "Ours": f"{np.sum(answers[1]):,.0f}"}
    row |= {"Its ms": 1e3 * least[0], "Our ms": 1e3 * least[1], "Times as fast": least[0] / least[1]}
    return row, *answers


def term_policies():
    """The row; the book's gap and each model point's as shares of the premiums; who has an anniversary."""
    model = modelx.read_model(FOLDER)
    projection = model.Projection
    book = projection.model_point_table.assign(monthly_premium=projection.premium_pp(), product="term")
    mortality = mp.read_life_table(FOLDER / "mort_table.xlsx")
    assumed = lifelib_term.assumptions(FOLDER)
    # The rows that have run off or hold no policy are worth 0.
    book = book[(book["duration_mth"] < 12 * book["policy_term"]) & (book["policy_count"] > 0)]

    def theirs():
        model.clear_all()
        return projection.pv_net_cf()

    def ours():
        return -mp.best_estimate(mortality, book.reset_index(), assumptions=assumed).by_policy.to_numpy()

    row, expected, found = race("The value of 10,000 model points", "`BasicTerm_ME`", theirs, ours, 3)
    kept = projection.model_point_table.index.isin(book.index)
    gaps, premiums = found - expected[kept], projection.pv_premiums()[kept]
    on_anniversary = book["duration_mth"].to_numpy() % 12 == 0
    return row, abs(gaps.sum()) / premiums.sum(), np.abs(gaps / premiums), on_anniversary


def losses(work, variances, events, log2):
    """The row, and whether the 99.5% quantiles are equal. Each factor has so many expected ``events``."""
    units = [f"agg U{k} {events} claims dsev [1:200] mixed gamma {v**0.5}" for k, v in enumerate(variances)]
    count = len(units)
    declared = aggregate.build(units[0] if count == 1 else "\n\t".join(["port Book", *units]), update=False)
    options = {} if count == 1 else {"add_exa": False}  # its allocations, which we are not asked for either
    book = ecrp.Portfolio(
        np.full(200, events * count / 200), SIZES, np.full((200, count), 1 / count), variances
    )

    def theirs():
        declared.update(log2=log2, bs=1, padding=0, **options)
        return declared.q(0.995)

    def ours():
        return ecrp.aggregate(book, 1).quantile(0.995)

    row, expected, found = race(work, "aggregate", theirs, ours, 5)
    return row, expected == found


def main():
    term, gap, gaps, on_anniversary = term_policies()
    one, same_for_one = losses("A 99.5% loss, one factor", [0.01], 20, 13)
    ten, same_for_ten = losses("The same, for the reference book", VARIANCES, 50, 17)
    table([term, one, ten], digits=1)
    print(
        f"The two values of the book differ by {gap:.2%} of its premiums. A model point's differ by at most "
        f"{gaps[on_anniversary].max():.2%} on its anniversary, and {gaps.max():.0%} between two."
    )
    conclude(
        {
            "a gap of at most 0.5% of the book's premiums": gap <= 0.005,
            "a gap of at most 0.5% for every model point": gaps.max() <= 0.005,
            "equal quantiles": same_for_one and same_for_ten,
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
