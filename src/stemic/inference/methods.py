"""Each method's title, rule and defaults."""

from typing import NamedTuple

from stemic.inference import combining as rules


class _Method(NamedTuple):
    title: str
    rule: rules.Rule
    m: int  # the default, or 1 or 0 where there is no choice
    b: int
    bootstrap_first: bool = False
    least_m: int = 1


METHODS = {
    "rubin": _Method("Rubin's rules", rules.rubin, 50, 0, least_m=2),
    "efron": _Method("Efron's rules", rules.efron, 1, 2000, True),
    "impute_select": _Method(
        "One imputation, with bootstrap percentiles", rules.percentile, 1, 2000, True
    ),
    "boot_mi": _Method("Bootstrap, then imputation", rules.boot_mi, 10, 1000, True),
    "mi_boot": _Method("Imputation, then bootstrap", rules.mi_boot, 20, 200, least_m=2),
    "boot_mi_pooled": _Method(
        "Bootstrap, then imputation, pooled", rules.percentile, 10, 1000, True
    ),
    "mi_boot_pooled": _Method(
        "Imputation, then bootstrap, pooled", rules.percentile, 20, 200, least_m=2
    ),
    "von_hippel": _Method("Von Hippel's rules", rules.von_hippel, 2, 1000, True, 2),
    "complete_case": _Method("Complete cases", rules.percentile, 0, 2000),
}
