"""How to read a run's reserves beside its hedge target."""

import pandas as pd

_CALMER = 0.97  # of the implied volatility; nearer than this may be chance


def reserve_note(tails: pd.DataFrame, target: float, volatilities: pd.DataFrame) -> str:
    """From the views `reserves` and `path_volatilities`; the second is empty for an old run."""
    rule = (
        "The hedge target is priced at implied volatility, while a delta hedge costs what the "
        "paths realise."
    )
    below = tails["level"][(tails["hedged"] < target) & (tails["level"] > 0)]
    if below.empty:
        return rule
    fact = f"The hedged CTE{100 * below.max():g} is below the hedge target."
    main = volatilities.nlargest(1, "implied") if len(volatilities) else volatilities
    if len(main) and (main["realised"] < _CALMER * main["implied"]).all():
        cause = "These paths are calmer, so the hedge keeps the difference."
    else:
        cause = (
            "It also gains where the paths' rates or correlations are kinder than the market's, "
            "and any unhedged share earns their excess return."
        )
    return f"{fact} {rule} {cause} That gain is an assumption of the paths, not a margin."
