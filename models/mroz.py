"""Women's wages: skewness imitates selection."""

import stemic as st

data = st.datasets.mroz_wage()

wage = "wage ~ educ + exper + I(exper ** 2) + city"
not_working = f"{wage} + age + I(age ** 2) + faminc + kids"

candidates = {
    "normal MAR": st.Model(st.Normal(wage), st.Missing(not_working, link="probit")),
    "normal MNAR": st.Model(st.Normal(wage), st.Missing(f"{not_working} + wage", link="probit")),
    "log-normal MAR": st.Model(st.LogNormal(wage), st.Missing(not_working, link="probit")),
}
