"""Public data sets for examples. Each function returns a new DataFrame."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["airquality", "birthwt", "infants", "lung", "mroz", "mroz_wage", "pima", "schools"]


def _load(name: str) -> _pd.DataFrame:
    with _resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return _pd.read_csv(file)


def pima() -> _pd.DataFrame:
    """Diabetes in 768 Pima women. Five clinical measurements are incomplete.

    From the US National Institute of Diabetes and Digestive and Kidney Diseases (Smith et al.
    1988), as ``PimaIndiansDiabetes2`` in R's mlbench.

    Returns
    -------
    DataFrame
    """
    return _load("pima")


def infants() -> _pd.DataFrame:
    """Survival of 970 infants by prenatal care and clinic, which is unknown for 255.

    A table: pass ``weights="count"``. From Little and Rubin (2002), example 9.8.

    Returns
    -------
    DataFrame
    """
    return _load("infants")


def airquality() -> _pd.DataFrame:
    """New York air quality on 153 days of 1973. ``Ozone`` and ``Solar.R`` are incomplete.

    From the New York State Department of Conservation and the US National Weather Service
    (Chambers et al. 1983), as in R's datasets.

    Returns
    -------
    DataFrame
    """
    return _load("airquality")


def birthwt() -> _pd.DataFrame:
    """Birth weights of 189 infants, with no missing value. ``race`` is 1 white, 2 black, 3 other.

    From Hosmer and Lemeshow (1989), as in R's MASS.

    Returns
    -------
    DataFrame
    """
    return _load("birthwt")


def mroz() -> _pd.DataFrame:
    """Log wages of 753 married women, missing for the 325 who did not work.

    From Mroz (1987) and the 1975 Panel Study of Income Dynamics, as in Wooldridge's textbook data.

    Returns
    -------
    DataFrame
    """
    return _load("mroz")


def mroz_wage() -> _pd.DataFrame:
    """The women of `mroz`, with wages in dollars an hour and family income.

    From Mroz (1987) and the 1975 Panel Study of Income Dynamics, as in Wooldridge's textbook data.

    Returns
    -------
    DataFrame
    """
    return _load("mroz_wage")


def lung() -> _pd.DataFrame:
    """Right-censored survival of 228 patients with lung cancer, with incomplete covariates.

    From the North Central Cancer Treatment Group (Loprinzi et al. 1994), as in R's survival.

    Returns
    -------
    DataFrame
    """
    return _load("lung")


def schools() -> _pd.DataFrame:
    """Test scores of 4,106 Dutch pupils in 216 schools, ``sch``, with gaps at both levels.

    ``iqv`` and ``iqp`` are verbal and performal IQ, ``lpo`` and ``apo`` language and arithmetic
    scores. A school has one denomination, ``den``, and one socio-economic indicator, ``ssi``. From
    Brandsma and Knuver (1989) and Snijders and Bosker (2012), as ``brandsma`` in R's mice.

    Returns
    -------
    DataFrame
    """
    return _load("schools")
