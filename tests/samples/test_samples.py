import pandas as pd
import pytest

from tests.builders import REFERENCE
from tests.inputs.cases import read
from valuation.errors import InputError
from valuation.inputs import load_run_file
from valuation.pricers.registry import MODELS
from valuation.samples import MIXES, folders, write_book, write_starter


@pytest.mark.parametrize("mix", MIXES)
def test_every_policy_of_a_book_is_valid_and_its_own(tmp_path, mix, monkeypatch):
    monkeypatch.setattr(folders, "_POLICIES_AT_ONCE", 1_500)
    policies, reasons = read(write_book(tmp_path, 2_000, seed=1, mix=mix))
    assert (len(policies), reasons) == (2_000, {})
    assert set(policies["product"]) == set(MIXES[mix])
    assert not policies.duplicated(["age", "duration", "years_left"]).any()
    assert 29 < policies.years_left[~policies["product"].str.startswith("glwb")].max() < 30.01
    assert 0.02 < (policies.weight_3 == 1).mean() < 0.1


@pytest.mark.parametrize(("mix", "name"), [("plain", "lognormal"), ("riders", "riders")])
def test_benchmark_books_have_the_references_products_and_market(tmp_path, mix, name):
    ours = load_run_file(write_book(tmp_path, 10, mix=mix)).configuration
    theirs = load_run_file(REFERENCE / name / "run.toml").configuration
    for table in "products", "market", "funds", "lapse":
        assert ours[table] == theirs[table]


def test_a_small_demo_has_every_model_and_benefit(tmp_path):
    run = write_book(tmp_path, 30)
    products = load_run_file(run).products
    assert set(read(run)[0]["product"]) == set(products)
    assert {product.model.kind for product in products.values()} == set(MODELS)
    assert len({each for product in products.values() for each in product.terms.benefits}) == 5


def test_the_seed_decides_the_book(tmp_path):
    first, again, other = (
        pd.read_parquet(write_book(tmp_path, 50, seed=seed).with_name("inforce.parquet"))
        for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_the_starter_is_valid_and_never_overwrites(tmp_path):
    run = write_starter(tmp_path / "new")
    policies, reasons = read(run)
    assert (len(policies), reasons) == (24, {})
    run.write_text("mine")
    with pytest.raises(InputError, match=r"already has run\.toml"):
        write_starter(tmp_path / "new")
    assert run.read_text() == "mine"
