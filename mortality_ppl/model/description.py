"""A model in words."""

from mortality_ppl.model.design import Design


def model_facts(design: Design) -> dict[str, object]:
    spec = design.spec
    facts: dict[str, object] = {"likelihood": spec.likelihood, "factors": ", ".join(design.factors) or "none"}
    if spec.cohort:
        facts["likelihood"] = f"{spec.likelihood}, cohort effects"
    if spec.anchor_factors:
        facts["factors"] = f"{facts['factors']} (anchored)"
    facts["trend"] = spec.trend
    if design.contrasts:
        facts["weight trend"] = (
            "the shares wander"
            if design.shares.wander
            else repr(spec.weight_trend).replace("DefaultWeight", "Arctan")
        )
    facts["priors"] = ", ".join(f"{name} ~ {prior}" for name, prior in design.priors.items())
    return facts | {"smoothing": spec.smoothing or "none"}
