"""Opens the pickles of release 0.1.0 (commit d2c8642), which name that release's own classes.

`pickle` looks a class up by its module, so each module of that release has a stand-in in
`sys.modules`. A stand-in loads nothing until a pickle asks it for a name.
"""

import functools
import sys
import types
from typing import Any

_NODES = (
    "Node Normal LogNormal StudentT Gamma BoxCox Beta Bernoulli Multinomial Ordinal Poisson "
    "NegativeBinomial Weibull Missing MultivariateNormal register_family"
)
_RULES = "single rubin improper percentile boot_mi mi_boot von_hippel efron"
# No module of today's package may take one of these names.
RELEASED_NAMES = {
    "display.text": "Summary",
    "engine.arrays": "Plan Program",
    "engine.problem": "Likelihood Problem",
    "errors": "Doubt StemicError StemicWarning",
    "families.family": "Family find_family",
    "fitting": "",
    "fitting.comparable": "LikelihoodRatio",
    "fitting.completion": "Completer",
    "fitting.curvature": "Geometry Spread",
    "fitting.fit": "Fit Record",
    "fitting.imputations": "Imputations",
    "fitting.maximise": "Solution",
    "fitting.posterior": "Posterior",
    "fitting.ranking": "Ranking rank",
    "fitting.search": "Search search",
    "fitting.stem": "Run",
    "fitting.storage": "load",
    "fitting.suggest": "Candidates suggest",
    "inference.design": "Predictor",
    "inference.infer": "infer",
    "inference.joint_tests": "JointTest",
    "inference.pooling": "pool",
    "inference.regression": "Regression",
    "inference.result": "Inference",
    "inference.rules": f"Replicates {_RULES}",
    "model.binding": "Binding",
    "model.columns": "Schema",
    "model.design": "Column",
    "model.formula": "Factor Formula Term",
    "model.joint": "Model",
    "model.nodes": _NODES,
    "model.parameters": "Block Parameters",
    "model.responses": "Response",
    "sensitivity": "",
    "sensitivity.axes": "Axis Delta",
    "sensitivity.curve": "Sensitivity TippingPoint",
    "sensitivity.run": "sensitivity",
    "transformer": "Imputer",
}


def _look_up(module: str, name: str) -> Any:
    if name not in RELEASED_NAMES[module].split():
        raise AttributeError(f"module 'stemic.{module}' has no attribute {name!r}")
    from stemic.legacy.stand_ins import stand_in

    return stand_in(module, name)


def install() -> None:
    for module in RELEASED_NAMES:
        stand_in = types.ModuleType(f"stemic.{module}")
        vars(stand_in)["__getattr__"] = functools.partial(_look_up, module)
        sys.modules.setdefault(stand_in.__name__, stand_in)
