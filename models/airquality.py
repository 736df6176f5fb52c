"""New York air quality: which family suits ozone?"""

import stemic as st

data = st.datasets.airquality()

sunlight = st.Normal("Solar.R ~ Wind + Temp")
ozone = "Ozone ~ Solar.R + Wind + Temp"

candidates = {
    "normal": st.Model(sunlight, st.Normal(ozone)),
    "log-normal": st.Model(sunlight, st.LogNormal(ozone)),
    "gamma": st.Model(sunlight, st.Gamma(ozone)),
    "Box-Cox": st.Model(sunlight, st.BoxCox(ozone)),
}

analysis = st.Regression("log(Ozone) ~ Solar.R + Wind + Temp")
