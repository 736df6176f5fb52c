"""What a released pickle is given in place of each class that it names.

`pickle` makes an empty object and then hands it its attributes, inner objects first. An internal
class just keeps them. A public name is today's own, since a pickle may hold a class or a function
by itself, and so today's handles are taught here to take those attributes.
"""

from collections.abc import Callable
from typing import Any

import pandas as pd

import stemic
from stemic.api.curves import Sensitivity
from stemic.api.imputations import Imputations, Posterior
from stemic.api.models import Fit, Model
from stemic.api.nodes import Node, node_handle
from stemic.api.rankings import Candidates, Ranking, Search
from stemic.api.results import Inference, Regression
from stemic.choice.comparable import LikelihoodRatio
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


def _imputations(state: State) -> Handle[Any]:
    imputations = wrap(Imputations, records.completed_sets(state))
    imputations.proper = state["proper"]  # a user may have overruled it
    return imputations


_REBUILD: dict[type, Callable[[State], Handle[Any]]] = {
    Fit: lambda state: wrap(Fit, records.fit(state)),
    Imputations: _imputations,
    Inference: lambda state: wrap(Inference, records.inference(state)),
    Model: lambda state: wrap(Model, records.model(state)),
    Node: lambda state: node_handle(records.node(state)),
    Posterior: lambda state: wrap(Posterior, records.posterior(state)),
    Ranking: lambda state: wrap(Ranking, records.ranking(state)),
    Regression: lambda state: wrap(Regression, records.regression(state)),
    Search: lambda state: wrap(Search, records.search(state)),
    Sensitivity: lambda state: wrap(Sensitivity, records.curve(state)),
}


def _take_released_state(handle: Handle[Any], state: State) -> None:
    """Fill an empty handle in place, since whatever holds it already has it."""
    rebuild = next(_REBUILD[base] for base in type(handle).__mro__ if base in _REBUILD)
    rebuilt = rebuild(state)
    handle.__class__ = type(rebuilt)  # a node takes the class of its family
    vars(handle).update(vars(rebuilt))
    if "_formula" in state:
        records.keep_spelling(handle, state)
    for name, value in state.items():
        if not name.startswith("_") and not hasattr(type(rebuilt), name):
            vars(handle).setdefault(name, value)  # which a user had added


# Today's pickles hand a handle no state, so only released ones come this way.
Handle.__setstate__ = _take_released_state  # type: ignore[attr-defined]


class _Candidates(Candidates):
    def __setstate__(self, state: State) -> None:
        self.__class__ = Candidates  # type: ignore[assignment]
        self.measures = pd.DataFrame(columns=["missing", "measure", "why"])  # none were kept
        vars(self).update(state)


def _imputer() -> type:
    from stemic.api.imputer import Imputer  # which needs scikit-learn

    class Released(Imputer):
        """It becomes an Imputer, whether it is unpickled or called."""

        def __init__(self, *arguments: Any, **options: Any) -> None:
            self.__class__ = Imputer
            Imputer.__init__(self, *arguments, **options)

        def __setstate__(self, state: State) -> None:
            self.__class__ = Imputer
            added: State = {"notes_": [], "_default": None} if "fit_" in state else {}
            self.__setstate__(added | state)

    return Released


# The names that `stemic` itself does not offer, and that need more than their attributes kept.
_BY_NAME: dict[str, Any] = {
    "Candidates": _Candidates,
    "Doubt": _Doubt,
    "Imputations": Imputations,
    "Inference": Inference,
    "JointTest": JointTest,
    "LikelihoodRatio": LikelihoodRatio,
    "Node": Node,
    "Plan": _Items,
    "Posterior": Posterior,
    "Program": _Items,
    "Search": Search,
    "Sensitivity": Sensitivity,
    "Summary": Summary,
    "TippingPoint": TippingPoint,
    "find_family": find_family,
}


def stand_in(module: str, name: str) -> Any:
    if module == "inference.rules" and name != "Replicates":
        return name  # a rule was a function, and is now a name
    if name == "Imputer":
        return _imputer()
    if name in stemic.__all__:
        return getattr(stemic, name)
    return _BY_NAME.get(name, _Attributes)
