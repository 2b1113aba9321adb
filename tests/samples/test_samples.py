import tomllib

import pandas as pd
import pytest

import valuation
from tests.builders import REFERENCE
from tests.inputs.cases import read
from valuation.errors import InputError
from valuation.inputs import load_run_file
from valuation.pricers.registry import MODELS
from valuation.samples import MIXES, folders, on_hard_market, write_book, write_starter


@pytest.mark.parametrize("mix", MIXES)
def test_every_policy_of_a_book_is_valid_and_its_own(tmp_path, mix, monkeypatch):
    monkeypatch.setattr(folders, "_POLICIES_AT_ONCE", 1_500)
    policies, reasons = read(write_book(tmp_path, 2_000, seed=1, mix=mix))
    assert (len(policies), reasons) == (2_000, {})
    assert set(policies["product"]) == set(MIXES[mix].shares)
    assert not policies.duplicated(["age", "duration", "years_left"]).any()
    assert 29 < policies.years_left[~policies["product"].str.startswith("glwb")].max() < 30.01
    assert 0.02 < (policies.weight_3 == 1).mean() < 0.1


@pytest.mark.parametrize(
    ("mix", "name"),
    [
        ("plain", "lognormal"),
        ("riders", "riders"),
        ("sold", "sold_contracts"),
        ("stochastic_rates", "stochastic_rates"),
    ],
)
def test_benchmark_books_have_the_references_products_and_market(tmp_path, mix, name):
    ours = load_run_file(write_book(tmp_path, 10, mix=mix)).configuration
    theirs = load_run_file(REFERENCE / name / "run.toml").configuration
    for table in "products", "market", "funds", "lapse":
        assert ours[table] == theirs[table]
    assert ours.get("models") == theirs.get("models")


def test_a_sold_book_fills_the_cells_that_the_reference_does(tmp_path):
    def filled(book):
        return book.notna().groupby(book["product"]).any().sort_index(axis=1)

    ours = pd.read_parquet(write_book(tmp_path, 800, mix="sold").with_name("inforce.parquet"))
    theirs = filled(pd.read_csv(REFERENCE / "sold_contracts" / "inforce.csv"))
    theirs.loc["glwb_two_rates", ["second_sex", "second_birth_date"]] = True  # none of its three
    assert filled(ours).to_dict() == theirs.to_dict()


@pytest.mark.parametrize("mix", MIXES)
def test_any_book_can_be_valued_on_the_hard_market(tmp_path, mix):
    run = write_book(tmp_path, 50, mix=mix)
    run.write_text(on_hard_market(run.read_text()))
    assert read(run)[1] == {}
    settings = tomllib.loads(run.read_text())
    market, lapse = settings["market"], settings["lapse"]["dynamic"]
    assert (market["zero_rates"]["1"], market["zero_rates"]["30"]) == (-0.005, 0.025)
    assert market["volatility"]["small_cap"] == 0.3
    assert max(lapse["by_policy_year"]) == 0.35
    assert lapse["multipliers"][::5] == [0.2, 2.5]


def test_a_small_textbook_book_has_every_papers_model_and_benefit(tmp_path):
    run = write_book(tmp_path, 30, mix="textbook")
    products = load_run_file(run).products
    assert set(read(run)[0]["product"]) == set(products)
    assert {product.model.kind for product in products.values()} == set(MODELS) - {"hull_white"}
    assert len({each for product in products.values() for each in product.terms.benefits}) == 5


def test_the_demo_needs_only_the_lattice(tmp_path):
    assert set(valuation.check(write_book(tmp_path, 300)).methods["method"]) == {"lattice"}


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
    assert set(policies["product"]) == set(MIXES["sold"].shares)
    run.write_text("mine")
    with pytest.raises(InputError, match=r"already has run\.toml"):
        write_starter(tmp_path / "new")
    assert run.read_text() == "mine"
