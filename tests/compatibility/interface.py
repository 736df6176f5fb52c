"""Describe the public interface as plain values, so that a release can be compared with it."""

import contextlib
import inspect
import io
import re

import stemic as st
from stemic.cli import main


def signature(function):
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        described.append([parameter.name, parameter.kind.name, default])
    return described


def members(instance):
    """Each public method's signature, and None for each other attribute."""
    names = [name for name in dir(instance) if not name.startswith("_")]
    return {
        name: signature(getattr(instance, name))
        if inspect.ismethod(getattr(instance, name))
        else None
        for name in names
    }


def flags(*command):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", printed.getvalue())))


def describe(objects):
    """`objects` holds one of each kind of model and result, by name."""
    calls = {name: getattr(st, name) for name in dir(st) if name != "datasets"}
    calls |= {f"datasets.{name}": getattr(st.datasets, name) for name in DATA_SETS}
    return {
        "names": {
            name: None if name in NOT_CALLED else signature(call) for name, call in calls.items()
        },
        "objects": {name: members(instance) for name, instance in objects.items()},
        "flags": {"": flags(), "rank": flags("rank"), "impute": flags("impute")},
    }


DATA_SETS = ("pima", "infants", "airquality", "birthwt", "mroz", "mroz_wage", "lung")
NOT_CALLED = ("Fit", "Ranking", "StemicError", "StemicWarning")  # users only receive these
