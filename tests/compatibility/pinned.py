"""The reference models' numbers at one seed. Run it to record them again.

Moving code must change none of them. A better sampler may: record them in that commit.
"""

import json
import sys
import warnings
from pathlib import Path

FILE = Path(__file__).with_suffix(".json")
CELLS = 12  # imputed values kept of each column


def numbers(name):
    from references import CASES, data_of, model_of

    data = data_of(name)
    with warnings.catch_warnings(action="ignore"):
        fit = model_of(name).fit(data, weights=CASES[name].get("weights"), seed=1)
        completed = fit.impute(2, seed=1)[1]
    if "weights" in CASES[name]:
        data = data.loc[data.index.repeat(data[CASES[name]["weights"]])]
    modelled = [node.name for node in fit.model.nodes if node.name in data]
    return {
        "llf": fit.llf,
        "params": fit.params.tolist(),
        "bse": fit.bse.tolist(),
        "imputed": {
            column: completed[column][data[column].isna().to_numpy()].head(CELLS).tolist()
            for column in modelled
        },
    }


if __name__ == "__main__":
    sys.path.insert(0, str(FILE.parent.parent))
    from references import CASES

    FILE.write_text(json.dumps({name: numbers(name) for name in CASES}) + "\n")
