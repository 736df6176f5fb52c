"""What a released pickle is given in place of each class that it names.

`pickle` makes an empty object and then hands it its attributes, inner objects first. An internal
class just keeps them. A public one then turns into today's handle.
"""

from collections.abc import Callable
from typing import Any

import pandas as pd

from stemic.api.assumptions import Delta
from stemic.api.curves import Sensitivity
from stemic.api.imputations import Imputations, Posterior
from stemic.api.models import Fit, Model
from stemic.api.nodes import node_handle
from stemic.api.rankings import Candidates, Ranking, Search
from stemic.api.results import Inference, Regression
from stemic.choice.comparable import LikelihoodRatio
from stemic.core.errors import StemicError, StemicWarning
from stemic.core.handle import Handle, wrap
from stemic.core.notes import Note, doubt
from stemic.core.text import Summary
from stemic.families.registry import find_family
from stemic.inference.wald_tests import JointTest
from stemic.legacy import records
from stemic.legacy.records import State
from stemic.mnar.curve import TippingPoint


class _Attributes:
    """An internal object, of which only the attributes are read."""

    draw = None  # imputations held this method of their binding


class _Items(tuple[Any, ...]):
    """An internal named tuple."""

    def __new__(cls, *items: Any) -> "_Items":
        return super().__new__(cls, items)


class _Doubt(str):
    def __new__(cls, text: str) -> Note:  # type: ignore[misc]
        return doubt("other", text)


def _becoming(make: Callable[[State], Handle[Any]]) -> type:
    class Public(Handle[Any]):
        def __setstate__(self, state: State) -> None:
            handle = make(state)
            # Whatever holds this object already has it, so it must change in place.
            self.__class__ = type(handle)  # type: ignore[assignment]
            vars(self).update(vars(handle))
            if "_formula" in state:
                records.keep_spelling(self, state)
            for name, value in state.items():
                if not name.startswith("_") and not hasattr(type(handle), name):
                    vars(self).setdefault(name, value)  # which a user had added

    return Public


def _handle(of: type[Handle[Any]], record: Callable[[State], Any]) -> type:
    return _becoming(lambda state: wrap(of, record(state)))


def _imputations(state: State) -> Handle[Any]:
    imputations = wrap(Imputations, records.completed_sets(state))
    imputations.proper = state["proper"]  # a user may have overruled it
    return imputations


class _Candidates(Candidates):
    def __setstate__(self, state: State) -> None:
        self.__class__ = Candidates  # type: ignore[assignment]
        self.measures = pd.DataFrame(columns=["missing", "measure", "why"])  # none were kept
        vars(self).update(state)


def _imputer() -> type:
    from stemic.api.imputer import Imputer  # which needs scikit-learn

    class Released(Imputer):
        def __setstate__(self, state: State) -> None:
            self.__class__ = Imputer
            added: State = {"notes_": [], "_default": None} if "fit_" in state else {}
            self.__setstate__(added | state)

    return Released


_BY_NAME: dict[str, Any] = {
    "Candidates": _Candidates,
    "Delta": Delta,
    "Doubt": _Doubt,
    "Fit": _handle(Fit, records.fit),
    "Imputations": _becoming(_imputations),
    "Inference": _handle(Inference, records.inference),
    "JointTest": JointTest,
    "LikelihoodRatio": LikelihoodRatio,
    "Model": _handle(Model, records.model),
    "Plan": _Items,
    "Posterior": _handle(Posterior, records.posterior),
    "Program": _Items,
    "Ranking": _handle(Ranking, records.ranking),
    "Regression": _handle(Regression, records.regression),
    "Search": _handle(Search, records.search),
    "Sensitivity": _handle(Sensitivity, records.curve),
    "StemicError": StemicError,
    "StemicWarning": StemicWarning,
    "Summary": Summary,
    "TippingPoint": TippingPoint,
    "find_family": find_family,
}
_NODE = _becoming(lambda state: node_handle(records.node(state)))


def stand_in(module: str, name: str) -> Any:
    if module == "model.nodes":
        return _NODE
    if module == "inference.rules" and name != "Replicates":
        return name  # a rule was a function, and is now a name
    if name == "Imputer":
        return _imputer()
    return _BY_NAME.get(name, _Attributes)
