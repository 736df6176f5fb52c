"""Each method's title, rule and defaults."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Method:
    title: str
    rule: str  # a key of combining.RULES
    m: int  # the default, or 1 or 0 where there is no choice
    b: int  # the default, or 0 where there are no resamples
    bootstrap_first: bool = False
    least_m: int = 1


METHODS = {
    "rubin": Method(title="Rubin's rules", rule="rubin", m=50, b=0, least_m=2),
    "efron": Method(title="Efron's rules", rule="efron", m=1, b=2000, bootstrap_first=True),
    "impute_select": Method(
        title="One imputation, with bootstrap percentiles",
        rule="percentile",
        m=1,
        b=2000,
        bootstrap_first=True,
    ),
    "boot_mi": Method(
        title="Bootstrap, then imputation", rule="boot_mi", m=10, b=1000, bootstrap_first=True
    ),
    "mi_boot": Method(title="Imputation, then bootstrap", rule="mi_boot", m=20, b=200, least_m=2),
    "boot_mi_pooled": Method(
        title="Bootstrap, then imputation, pooled",
        rule="percentile",
        m=10,
        b=1000,
        bootstrap_first=True,
    ),
    "mi_boot_pooled": Method(
        title="Imputation, then bootstrap, pooled", rule="percentile", m=20, b=200, least_m=2
    ),
    "von_hippel": Method(
        title="Von Hippel's rules", rule="von_hippel", m=2, b=1000, bootstrap_first=True, least_m=2
    ),
    "complete_case": Method(title="Complete cases", rule="percentile", m=0, b=2000),
}
