"""The one place that names the models."""

from valuation.pricers.hull_white.model import HullWhite
from valuation.pricers.levy.model import Levy
from valuation.pricers.lognormal.model import Lognormal
from valuation.pricers.lower_bound.model import ConditionalLowerBound
from valuation.pricers.model import Model
from valuation.pricers.three_factor.model import ThreeFactor

_REGISTERED: tuple[type[Model], ...] = (
    Lognormal,
    ConditionalLowerBound,
    ThreeFactor,
    Levy,
    HullWhite,
)

MODELS = {model.model_fields["kind"].default: model for model in _REGISTERED}
DEFAULT_MODEL = "lognormal"
