from collections import Counter

import numpy as np
import pyarrow as pa

from tests.builders import make_market, make_policies
from tests.risk.audit.test_verification import Put
from valuation.risk.audit.sampling import sample_book
from valuation.risk.book import REJECTED_SCHEMA, Batch, Book, Product


class TwoMethods(Put):
    def methods(self, policies, market, wanted=None):
        return np.where(policies.account == 507, "rare", "usual").astype(object)


def batch(name, rows):
    """Each account is its row, and the first part's policies have a fee of their own."""
    policies = make_policies(account=rows.astype(float), rider_fee=0.01)
    policies = policies.with_term("rider_fee", 0.02) if rows[0] == 0 else policies
    product = Product(name, policies.terms, TwoMethods(), None, policies.lapse)
    return Batch(product, policies, pa.array(rows.astype(str)), rows, np.ones(len(rows)), {})


def sample(size, seed=0):
    batches = [batch("large", np.arange(start, start + 100)) for start in range(0, 1000, 100)]
    batches.append(batch("small", np.array([1000, 1001])))
    parts = (Book(len(each.rows), [each], REJECTED_SCHEMA.empty_table()) for each in batches)
    drawn = sample_book(parts, make_market(), size, seed)
    assert drawn.policies_read == 1002
    return {each.product.name: each for each in drawn.batches}


def test_small_products_and_rare_methods_are_in_the_sample():
    drawn = sample(10)
    assert [len(each.rows) for each in drawn.values()] == [8, 2]
    assert 507 in drawn["large"].rows


def test_every_product_is_there_however_small_the_sample():
    assert [len(each.rows) for each in sample(1).values()] == [1, 1]


def test_a_sample_larger_than_the_book_is_the_book_with_each_policy_intact():
    large = sample(5000)["large"]
    assert list(large.policies.account) == list(large.rows) == list(range(1000))
    assert large.ids.to_pylist() == [str(row) for row in range(1000)]
    assert list(large.policies.term("rider_fee")) == [0.02] * 100 + [0.01] * 900


def test_the_sample_is_seeded_and_spread_over_the_whole_book():
    rows = sample(300)["large"].rows
    assert list(rows) == list(sample(300)["large"].rows) != list(sample(300, seed=1)["large"].rows)
    by_part = Counter(rows // 100)
    assert len(by_part) == 10 and max(by_part.values()) < 45
