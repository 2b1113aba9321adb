from dataclasses import fields, replace
from datetime import date

import numpy as np
import pytest

from tests.risk.books import make_batch
from valuation.risk.book import seeds_of
from valuation.risk.states import joined_states, pack_states, restore_batch, unpack_states

TODAY = date(2025, 12, 31)


def packed(batch):
    return unpack_states(pack_states(batch, np.zeros(len(batch.rows))))


@pytest.mark.parametrize("indices", [0, 11])
def test_every_field_of_a_batch_comes_back_exactly(indices):
    batch, random = make_batch(6), np.random.default_rng(0)
    policies = batch.policies.with_term("rider_fee", random.random(6))
    death_base = policies.benefit_base * [1, 1, 0, 2, 1, 0.5]
    weights = random.random((6, indices))
    policies = replace(policies, death_benefit_base=death_base, weights=weights, cohort_size=123.0)
    restored = restore_batch(packed(replace(batch, policies=policies)), batch.product, TODAY)
    np.testing.assert_equal(restored.policies.seeds, seeds_of(batch.ids))
    for name in {each.name for each in fields(policies)} - {"seeds", "calendar"}:
        np.testing.assert_equal(getattr(restored.policies, name), getattr(policies, name), name)
    assert restored.ids.equals(batch.ids)
    np.testing.assert_equal([restored.rows, restored.counts], [batch.rows, batch.counts])


def test_a_term_that_one_piece_overrides_is_the_products_in_the_others():
    plain = make_batch(2)
    own = replace(plain, policies=plain.policies.with_term("rider_fee", 0.123))
    joined = restore_batch(joined_states([packed(plain), packed(own)]), plain.product, TODAY)
    usual = plain.product.terms.rider_fee
    assert joined.policies.term("rider_fee").tolist() == [usual, usual, 0.123, 0.123]
