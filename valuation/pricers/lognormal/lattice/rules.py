"""The constants of the four rules in `resolution`."""

from typing import NamedTuple


class Rules(NamedTuple):
    """At an exposure of 1. `benchmarks.resolution` shows what each costs and buys."""

    # Spread: periods from a point to a stage's end. The last two are for a log deviation of 1.
    start_periods: float = 7.0
    fewest_reset_periods: float = 2.9
    reset_periods: float = 26.0
    kink_periods: float = 42.0
    # The first stage ends by when (jump in lapse)² × time / variance is this, if an edge is near,
    edge_reach: float = 0.013
    # and by when mortality × volatility × time^1.5 is this.
    death_reach: float = 0.01

    # Splitting: years, and while withdrawals are made.
    longest_period: float = 0.55
    withdrawing_period: float = 0.27
    lapse_error: float = 8e-4  # period² × range of the force of lapse / time since the start
    gathered_lapse_error: float = 1.2e-3  # period × jump in lapse, after a ratchet or renewal
    death_error: float = 7e-4  # period² × mortality × volatility / √time
    gathered_death_error: float = 5e-5  # period^1.5 × mortality × volatility, after one
    sweep: float = 0.3  # deviations of the density that an edge may cross in a period,
    swept_lapse_error: float = 2e-3  # unless period × jump in lapse is below this
    pro_rata_error: float = 5e-5  # stage² × mortality × variance × withdrawal rate

    # Spacing, in ln Y.
    step_ratio: float = 0.85  # of a step's variance to the spacing squared
    widest_spacing: float = 0.18
    withdrawing_spacing: float = 0.08
    enough_nodes: float = 52.0  # for a density without a recent point,
    enough_rough_nodes: float = 96.0  # and for one that withdrawals, resets or lapse keep rough
    shift: float = 0.35  # of the mean account: where the grid turns from logarithmic to even,
    shift_withdrawals: float = 5.0  # or of these, if they are more
    ruin_error: float = 8e-3  # variance between withdrawals, above which that turn comes sooner
    # Between levels, in deviations of the account from one ratchet to the next.
    death_level_spacing: float = 0.85
    level_spacing: float = 0.55
    least_deviation: float = 0.009
    most_deviation: float = 0.25
    usual_mortality: float = 0.05  # above which they close in, under a death benefit
    usual_jump: float = 0.06  # in the force of lapse, above which the others do
    ridge_spacing: float = 0.8  # their share under a death ratchet
    drawn_ridge_spacing: float = 0.3  # and under `resolution.has_drawn_ridge`

    # Near cash: see `resolution.near_cash`.
    cash_volatility: float = 0.02
    low_volatility: float = 0.05
    least_refinement: float = 0.35

    # Windows: present values, as shares of the policy's size, that are not followed.
    reset_growth: float = 0.2  # of the base a year, by volatility, in the exposure
    node_tail: float = 1.5e-5
    level_tail: float = 7e-5
    drawn_level_tail: float = 1e-5  # under `resolution.has_drawn_ridge`
    exact_level_tail: float = 6e-3
    last_exposure: float = 8e-6
