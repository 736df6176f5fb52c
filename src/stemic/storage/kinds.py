"""Every kind of record that a pickle can hold. A kind's name and its fields' names are for good.

To store a new dataclass or named tuple, add a line to `AS_THEY_ARE`. Its fields follow unasked.
"""

import copyreg

from stemic.choice.comparable import LikelihoodRatio
from stemic.choice.ranking import Ranked
from stemic.choice.search import SearchPath
from stemic.core.stored import Fields, StoredForm, field_by_field, reduce_to_record, register
from stemic.core.text import Summary
from stemic.engine.likelihood import Likelihood
from stemic.estimation.curvature import Spread
from stemic.estimation.latent.search import Starts
from stemic.estimation.peaks import HigherLimit, LowerPeak
from stemic.estimation.posterior import PosteriorDraws
from stemic.estimation.sandwich import Sandwich
from stemic.estimation.stochastic_em import Run
from stemic.inference.intervals import Inferred
from stemic.inference.replicates import Replicates
from stemic.inference.resamples import Resamples
from stemic.inference.wald_tests import JointTest
from stemic.mnar.curve import AxisTitle, Curve, TippingPoint
from stemic.model.frames import Schema
from stemic.model.survey import SurveyDesign
from stemic.model.units import Sampling
from stemic.regression.mixed.components import Components
from stemic.regression.prediction import PredictionDesign
from stemic.regression.specification import RegressionSpec
from stemic.storage import rebuilt

AS_THEY_ARE: dict[str, type] = {
    "analysis": RegressionSpec,
    "axis": AxisTitle,
    "chain": Run,
    "curve": Curve,
    "design": SurveyDesign,
    "higher limit": HigherLimit,
    "inference": Inferred,
    "joint test": JointTest,
    "likelihood": Likelihood,
    "lower peak": LowerPeak,
    "posterior": PosteriorDraws,
    "predictor": PredictionDesign,
    "ranking": Ranked,
    "ratio test": LikelihoodRatio,
    "replicates": Replicates,
    "resamples": Resamples,
    "sampling": Sampling,
    "sandwich": Sandwich,
    "schema": Schema,
    "search": SearchPath,
    "spread": Spread,
    "starts": Starts,
    "variance components": Components,
}
# Users hold these without a handle.
_HELD_BARE = (JointTest, LikelihoodRatio, Summary, TippingPoint)


def _write_summary(summary: Summary) -> Fields:
    return {"text": str(summary), "html": summary._repr_html_()}


def _write_tipping_point(point: TippingPoint) -> Fields:
    return {"value": float(point), "statement": point.statement}


def _read_tipping_point(fields: Fields) -> TippingPoint:
    point = TippingPoint(fields["value"])
    point.statement = fields["statement"]
    return point


def register_records() -> None:
    for kind, of in AS_THEY_ARE.items():
        register(of, field_by_field(kind, of))
    for of, form in rebuilt.FORMS.items():
        register(of, form)
    register(Summary, StoredForm(kind="summary", write=_write_summary, read=lambda f: Summary(**f)))
    register(
        TippingPoint,
        StoredForm(kind="tipping point", write=_write_tipping_point, read=_read_tipping_point),
    )
    for of in _HELD_BARE:
        copyreg.pickle(of, reduce_to_record)
