"""Infant survival (S), prenatal care (P) and clinic (C): five log-linear models of one table."""

import stemic as st

data = st.datasets.infants()
weights = "count"


def table(*formulas):
    return st.Model(*map(st.Bernoulli, formulas))


candidates = {
    "SC, SP, PC": table("care ~ 1", "clinic ~ care", "survival ~ clinic + care"),
    "SC, PC": table("care ~ 1", "clinic ~ care", "survival ~ clinic"),
    "SP, PC": table("care ~ 1", "clinic ~ care", "survival ~ care"),
    "SP, SC": table("survival ~ 1", "care ~ survival", "clinic ~ survival"),
    "S, P, C": table("care ~ 1", "clinic ~ 1", "survival ~ 1"),
}
