"""Files to validated tables."""

from valuation.inputs.columns import file_columns
from valuation.inputs.inforce.lookup import RawPolicy, read_raw_policy
from valuation.inputs.inforce.partition import Partition
from valuation.inputs.inforce.plan import Plan, plan_inforce
from valuation.inputs.inforce.read import read_partition
from valuation.inputs.runfile.load import (
    DateLike,
    RunFileLike,
    load_run_file,
    setup_from_json,
    setup_to_json,
)
from valuation.inputs.runfile.schema import run_file_schema
from valuation.inputs.scenarios import ScenarioSet, open_scenarios
from valuation.inputs.setup import Setup

__all__ = [
    "DateLike",
    "Partition",
    "Plan",
    "RawPolicy",
    "RunFileLike",
    "ScenarioSet",
    "Setup",
    "file_columns",
    "load_run_file",
    "open_scenarios",
    "plan_inforce",
    "read_partition",
    "read_raw_policy",
    "run_file_schema",
    "setup_from_json",
    "setup_to_json",
]
