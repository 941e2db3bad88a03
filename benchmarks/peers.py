"""One factor of variance 0.01, 20 expected events and losses uniform on 1...200, in aggregate and gemact.

With 500 events gemact stops at a probability below 0.
Run by `benchmarks.engines` in an environment of their own. Prints {name: [seconds, 99.5% quantile]}.
"""

import json
import timeit


def with_aggregate():
    from aggregate import build

    return build("agg Book 20 claims dsev [1:200] mixed gamma 0.1", bs=1, log2=13).q(0.995)


def with_gemact():
    from gemact import Frequency, LossModel, Severity

    steps = {"nodes": list(range(201)), "cumprobs": [j / 200 for j in range(201)]}
    model = LossModel(
        frequency=Frequency("nbinom", {"n": 100, "p": 1 / 1.2}),
        severity=Severity("pwc", steps),
        aggr_loss_dist_method="fft",
        sev_discr_method="massdispersal",
        sev_discr_step=1,
        n_sev_discr_nodes=256,
        n_aggr_dist_nodes=2**13,
    )
    return model.ppf(0.995)


calls = {"aggregate": with_aggregate, "gemact": with_gemact}
print(json.dumps({name: [min(timeit.repeat(call, number=1)), float(call())] for name, call in calls.items()}))
