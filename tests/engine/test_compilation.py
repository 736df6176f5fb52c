"""What is compiled, and when."""

import ast
import json
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numba.core import event

import stemic
from stemic.core.compilation import ByAddress, cache, decorators, kernel, on_demand, step

PACKAGE = Path(stemic.__file__).parent


class Pair(NamedTuple):
    values: np.ndarray
    rows: np.ndarray


@dataclass
class Inner:
    values: np.ndarray
    total: float


@dataclass
class Outer:
    count: int
    inner: Inner


@kernel
def sum_of_rows(pair: Pair, extra: int) -> float:
    total = 0.0
    for row in pair.rows:
        total += pair.values[row, 1]
    return total + extra


@on_demand
def rare_path(outer: Outer, row: int) -> float:
    if row < 0:
        raise IndexError("no such row")
    return outer.inner.values[row, 1]


@step
def accumulate(inner: Inner, value: float) -> None:
    inner.total += value


@kernel
def branching(outer: Outer, row: int) -> float:
    accumulate(outer.inner, outer.count)
    if row:
        accumulate(outer.inner, rare_path(outer, row=row))
    return outer.inner.total


def new_outer():
    return Outer(count=2, inner=Inner(values=np.arange(6.0).reshape(3, 2), total=0.5))


def test_one_compilation_serves_arrays_of_any_origin(tmp_path):
    values = np.arange(12.0).reshape(4, 3)
    rows = np.array([0, 2])
    np.save(tmp_path / "values.npy", values)
    assert sum_of_rows(Pair(values, rows), 1) == 9
    variants = [
        np.load(tmp_path / "values.npy", mmap_mode="r"),
        np.asfortranarray(values),
        np.repeat(values, 2, axis=1)[:, ::2],
        values.astype(np.float32),
        values.astype(">f8"),
    ]
    with event.install_recorder("numba:compiler_lock") as recorder:
        for variant in variants:
            assert sum_of_rows(Pair(variant, rows.astype(np.int32)), extra=np.int32(1)) == 9
    assert not recorder.buffer


def test_a_path_is_compiled_when_first_reached_and_passes_on_exceptions(monkeypatch):
    assert branching(new_outer(), 0) == 2.5

    def interrupted(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(decorators, "address_of", interrupted)
        assert branching(new_outer(), 0) == 2.5
        with pytest.raises(KeyboardInterrupt):
            branching(new_outer(), 2)
    assert branching(new_outer(), 2) == 7.5
    with pytest.raises(IndexError, match="no such row"):
        branching(new_outer(), -1)


def test_a_reference_keeps_its_numbers_between_calls_and_can_be_pickled():
    reference = ByAddress(new_outer())
    assert [branching(reference, 0) for _ in range(2)] == [2.5, 4.5]
    assert branching(pickle.loads(pickle.dumps(reference)), 0) == 2.5


def test_the_cache_key_covers_all_that_kernels_import():
    hashed = {*(PACKAGE / "engine" / "kernels").glob("*.py")}
    hashed |= {path for pattern in cache.SHARED_SOURCES for path in PACKAGE.glob(pattern)}
    for path in (PACKAGE / "engine" / "kernels").glob("[!_]*.py"):
        for statement in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(statement, ast.ImportFrom) and statement.module.startswith("stemic."):
                source = PACKAGE.parent.joinpath(*statement.module.split("."))
                for alias in statement.names:
                    places = {
                        source.with_suffix(".py"),
                        source / f"{alias.name}.py",
                        source / "__init__.py",
                    }
                    assert places & hashed, f"{path.name} imports {statement.module}"


RECORDER = """
import json, sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    result = main()
names = {e.data["dispatcher"].py_func.__name__ for _, e in recorder.buffer}
print(json.dumps({"result": result, "compiled": sorted(names)}))
"""


def run(script, *arguments, **variables):
    """Run a script's `main` in a new process. Return its result, and what it compiled."""
    command = [sys.executable, "-c", script + RECORDER, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"said": done.stderr}


COMPLETE_DATA = """
def main():
    import stemic as st
    return st.Model(st.Normal("Wind ~ Temp")).fit(st.datasets.airquality()).llf
"""
UNKNOWN_NUMBA = """
import numba
numba.version_info = numba.version_info._replace(short=(99, 0))
"""


def test_a_first_run_compiles_only_its_paths_and_a_second_nothing(tmp_path):
    first, second = (run(COMPLETE_DATA, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "_add_scatter" in first["compiled"]  # a normal model needs only cross-products
    assert not {"move", "integrate_group", "_objective"} & {*first["compiled"]}
    assert second == {"result": first["result"], "compiled": [], "said": ""}


def test_an_unknown_version_of_numba_takes_the_ordinary_pipeline(tmp_path):
    plain = run(UNKNOWN_NUMBA + COMPLETE_DATA, NUMBA_CACHE_DIR=str(tmp_path))
    data = stemic.datasets.airquality()
    fit = stemic.Model(stemic.Normal("Wind ~ Temp")).fit(data)
    assert plain["result"] == pytest.approx(fit.llf)
    assert "compiling" in plain["said"]


AS_A_WORKER = """
def main():
    import joblib, sys
    fit, data = joblib.load(sys.argv[1], mmap_mode="r")
    import stemic as st
    problem, theta, rows, levels = joblib.load(sys.argv[2], mmap_mode="r")
    problem.draw(theta, rows, 1)
    problem.integrate(theta, levels, 1, weights=problem.weights.astype("int32"))
    result = st.infer(fit, st.Regression("y ~ x + z", select="lasso"), "efron", b=4, seed=1)
    return result.table.iloc[:, 0].tolist()
"""


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
def test_a_worker_with_read_only_maps_compiles_nothing(fit, study, tmp_path):
    import joblib
    from references import bound

    binding = bound(fit.model, study)
    problem = binding.problem
    theta = binding.parameters.start
    rows = np.arange(len(study))
    problem.draw(theta, rows, 1)
    analysis = stemic.Regression("y ~ x + z", select="lasso")
    expected = stemic.infer(fit, analysis, "efron", b=4, seed=1).table.iloc[:, 0]
    joblib.dump((fit, study), tmp_path / "fit")
    joblib.dump((problem, theta, rows.astype(np.int32), problem.new_levels()), tmp_path / "arrays")
    found = run(AS_A_WORKER, tmp_path / "fit", tmp_path / "arrays")
    assert found["compiled"] == []
    np.testing.assert_allclose(found["result"], expected)
