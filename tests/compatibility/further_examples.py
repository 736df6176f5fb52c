"""More of what a user can store. Run it under a release to write that release's fixtures."""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import joblib
import stored_examples
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import stemic as st

FEATURES = ["z", "x", "dose"]


def write(folder):
    """Store each object beside the plain values that it gave."""
    data = stored_examples.study(60)
    stored = {}
    for name, (model, options) in stored_examples.models().items():
        fit = model.fit(data, seed=1, iterations=8, **options)
        sets = fit.impute(2, proper=False, seed=1)
        stored[name] = {"fit": fit, "sets": sets, "params": fit.params, "long": sets.long()}

    fit = st.Model(st.Normal("x ~ I(z > 0 & died)")).fit(data, seed=1)
    fit.label = "a user's own attribute"
    stored["precedence"] = {"fit": fit, "predicted": fit.predict(data, "x")}

    stored["loaded"] = {"fit": st.load(folder / "survival.json")}

    cox = st.Regression("time ~ scale(x) + cr(z, df=3)", family="cox", event="died")
    result = st.infer(stored["survival"]["fit"], cox, "boot_mi", b=10, m=2, seed=1, n_jobs=1)
    rows = data.dropna(subset="x").head(3)
    stored["cox"] = {"result": result, "rows": rows, "predicted": result.predict(rows)}
    (folder / "further.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored, 2), mtime=0))

    names = {name: getattr(st, name) for name in [*st.__all__, "Imputer"] if name != "datasets"}
    (folder / "public_names.pickle.gz").write_bytes(gzip.compress(pickle.dumps(names, 2), mtime=0))

    pipeline = make_pipeline(st.Imputer(), LinearRegression()).fit(data[FEATURES], data["y"])
    joblib.dump((pipeline, pipeline.predict(data[FEATURES])), folder / "pipeline.joblib")


if __name__ == "__main__":
    warnings.simplefilter("ignore", st.StemicWarning)
    write(Path(sys.argv[1]))
