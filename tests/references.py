"""Exact maximum-likelihood fits, computed independently by adaptive Gauss-Hermite quadrature."""

import json
from pathlib import Path

import pandas as pd

import stemic as st
from stemic.model.specification import make_node

DATA = Path(__file__).parent / "data"
CASES = json.loads((DATA / "fits.json").read_text())


def data_of(name):
    file = CASES[name]["data"]
    return pd.read_csv(DATA / file) if (DATA / file).exists() else getattr(st.datasets, file[:-4])()


def model_of(name):
    nodes = CASES[name]["nodes"]
    return st.Model(*(make_node(n["family"], n["formula"], **n.get("options", {})) for n in nodes))
