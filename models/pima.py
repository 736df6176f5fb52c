"""Pima diabetes: is insulin skewed, and is it missing because of its own value?"""

import stemic as st

data = st.datasets.pima()

known = "pregnant + log(pedigree) + log(age)"
measured = "glucose + mass + pressure + triceps"


def measurements(insulin):
    return st.Model(
        st.MultivariateNormal(f"{measured} + {insulin} ~ {known}"),
        st.Bernoulli(f"diabetes ~ {known} + {measured} + {insulin}"),
    )


mcar = [st.Missing("triceps ~ 1"), st.Missing("insulin ~ missing(triceps)")]
mar = [
    st.Missing(f"triceps ~ {known} + diabetes"),
    st.Missing(f"insulin ~ missing(triceps) + {known} + diabetes"),
]
mnar = [
    st.Missing(f"triceps ~ {known} + diabetes + triceps"),
    st.Missing(f"insulin ~ missing(triceps) + {known} + diabetes + log(insulin)"),
]

candidates = {
    "normal MAR": measurements("insulin").replace(mar),
    "log-normal MCAR": measurements("log(insulin)").replace(mcar),
    "log-normal MAR": measurements("log(insulin)").replace(mar),
    "log-normal MNAR": measurements("log(insulin)").replace(mnar),
}
