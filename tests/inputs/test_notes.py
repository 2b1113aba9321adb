"""Inputs that are valid, but may not be what was meant."""

import valuation
from tests.inputs.cases import inforce, run_file


def notes(run, table=None):
    return "\n".join(valuation.check({"fund_mix": "held"} | run, inforce=table).notes)


def test_a_plain_book_has_none():
    assert notes(run_file()) == notes(run_file("levy")) == ""


def test_a_death_benefit_without_deaths():
    assert "gmdb names no `mortality` table" in notes(run_file(products__gmdb__mortality=None))


def test_a_volatility_shock_that_is_floored():
    found = notes(run_file(shocks=[{"scenario": "calm", "volatility": -0.18}]))
    assert "calm leaves bonds a negative implied volatility, taken as 0" in found
    assert "calm leaves large_cap a negative forward variance, taken as 0" in found


def test_a_column_that_is_nearly_one_of_ours():
    found = notes(run_file(), inforce().assign(rider_fees=0.01, policy_cnt=2, agent="a"))
    assert "'rider_fees' is not used; did you mean 'rider_fee'?" in found
    assert "'policy_cnt' is not used; did you mean 'policy_count'?" in found
    assert found.count("did you mean") == 2


def test_a_column_in_only_some_files(tmp_path):
    inforce()[:9].assign(policy_count=2).to_parquet(tmp_path / "a.parquet")
    inforce()[9:].to_parquet(tmp_path / "b.parquet")
    found = notes(run_file(inforce=tmp_path))
    assert "policy_count is in some files, but not in b.parquet" in found


def test_one_sexs_table_used_for_both(tmp_path):
    rates = "".join(f'<Y t="{age}">0.01</Y>' for age in range(121))
    (path := tmp_path / "table.xml").write_text(
        "<XTbML><TableName>Annuitants, Male</TableName>"
        f"<Table><Values><Axis>{rates}</Axis></Values></Table></XTbML>"
    )
    found = notes(run_file(mortality__annuitants__file=path))
    assert found.endswith("table.xml is a male table, but is used for both sexes")


def test_a_fund_mix_that_is_held_without_being_asked_for(tmp_path):
    run, table = run_file() | {"fund_mix": None}, inforce()
    funds = list(run["funds"])
    table = table.drop(columns=["account_value", "fund"], errors="ignore")
    alone = table.assign(**dict.fromkeys(funds, 0.0) | {funds[0]: 1000.0})
    mixed = alone.assign(**{funds[-1]: 1.0 * (table.index == 3)})
    assert "fund_mix" not in notes(run, alone) + notes(run | {"fund_mix": "held"}, mixed)
    assert 'set fund_mix = "drifts"' in notes(run, mixed)
    for book, noted in ((alone, False), (mixed, True)):
        book.to_csv(tmp_path / "book.csv", index=False)
        assert ("fund_mix" in notes(run, tmp_path / "book.csv")) == noted
