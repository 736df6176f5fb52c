"""Exact maximum-likelihood fits, computed independently by adaptive Gauss-Hermite quadrature."""

import json
from pathlib import Path

import pandas as pd

import stemic as st
from stemic.api.nodes import node_handle
from stemic.core.handle import record_of
from stemic.model.bound import learn_and_bind
from stemic.model.specification import make_node

DATA = Path(__file__).parent / "data"
CASES = json.loads((DATA / "fits.json").read_text())


def data_of(name):
    file = CASES[name]["data"]
    return pd.read_csv(DATA / file) if (DATA / file).exists() else getattr(st.datasets, file[:-4])()


def node_of(family, formula, **options):
    return node_handle(make_node(family, formula, **options))


def bound(model, frame, **options):
    return learn_and_bind(record_of(model), frame, **options)


def model_of(name):
    nodes = CASES[name]["nodes"]
    return st.Model(*(node_of(n["family"], n["formula"], **n.get("options", {})) for n in nodes))
