"""The constants that set the knots, the levels and the time steps."""

from typing import NamedTuple

NEAR_RUIN = 0.42  # the least moneyness from which withdrawals are followed


class Rules(NamedTuple):
    """At an exposure of 1. `benchmarks.resolution` shows what each costs and buys."""

    # Knots, in ln u: this share of the deviation that has smoothed a kink by the time it is felt.
    knot_spacing: float = 0.7
    soonest_kink: float = 0.6  # years of such smoothing at the base,
    soonest_reset: float = 0.08  # and where a ratchet or renewal can come any day
    widest_spacing: float = 0.45
    # At an edge of lapse: this share of the volatility, and less by its jump and by the drift.
    edge_spacing: float = 0.7
    edge_force: float = 7.0
    edge_growth: float = 0.35  # with the distance from it
    # In u: where withdrawals take accounts to 0, and next to 0.
    ruin_spacing: float = 0.07
    first_spacing: float = 0.02
    reach: float = 2.6  # deviations of a long term that the knots cover
    # For a death base, in ln(u + offset) and ln(level + offset), as shares of the cohort's width.
    death_knots: float = 0.85
    death_levels: float = 1.0
    death_offset: float = 0.25

    # Steps from today, a ratchet or a renewal to the next kink, at the usual volatility,
    steps_to_payment: float = 5.0
    steps_to_ratchet: float = 3.0
    first_steps: float = 4.0  # and the fewest to the first.
    first_step: float = 0.4  # years, from which they may grow
    step_growth: float = 0.7  # to this share of the time so far
    force_step: float = 0.13  # step × the fastest force of lapse, drift and variance
    drift_step: float = 0.35  # deviations that the account may drift in a step,
    coupled_step: float = 0.18  # and that the short rate's deviation may move it in two
    rate_step: float = 0.004  # step × the short rate's volatility
    longest_step: float = 3.0
    # Merging: (years × how fast a fee's value changes)², and what withdrawals add to that force.
    merged_fees: float = 1e-3
    merged_withdrawals: float = 0.35
    last_exposure: float = 3e-6

    def for_deaths(self) -> "Rules":
        """What a death base adds is small, and smooth across a ratchet."""
        return self._replace(
            steps_to_payment=self.steps_to_payment / 2,
            steps_to_ratchet=self.steps_to_ratchet / 3,
            first_steps=self.first_steps / 4,
            force_step=2 * self.force_step,
            drift_step=2 * self.drift_step,
            last_exposure=300 * self.last_exposure,
        )

    def for_balances(self) -> "Rules":
        """A step-up changes the value less than the ratchet of a maturity benefit does."""
        return self._replace(
            steps_to_ratchet=0.8 * self.steps_to_ratchet, merged_fees=2 * self.merged_fees
        )
