"""The entries in each row of the table of operations agree with one another."""

import numpy as np
import pytest

from stemic.formula.operations import OPERATIONS, Form
from stemic.formula.ranges import Range

# The curves' constants are learnt tables, and are tested with the terms that learn them.
CURVES = {"piecewise", "increasing", "inverse_increasing", "slope_of_increasing"}
CONSTANTS = {"standard": (1.0, 2.0), "is": (0.5,), "code": ((0.2, 0.5),), "lookup": ((3.0, 4.0),)}
RANGES = [Range(0.1, 0.9), Range(0.2, 0.4), Range(0.6, 0.8)]  # inside every operation's domain


@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - CURVES))
def test_an_operation_is_what_its_row_says(name):
    operation = OPERATIONS[name]
    constants = CONSTANTS.get(name, ())
    ranges = RANGES[: operation.arity]
    rng = np.random.default_rng(0)
    operands = [np.sort(rng.uniform(*each, 50)) for each in ranges]
    result = 1.0 * operation.compute(*operands, *constants)

    low, high = operation.range(*ranges, *constants)
    assert low <= result.min() and result.max() <= high
    for place, solve in enumerate(operation.solve):
        others = operands[:place] + operands[place + 1 :]
        np.testing.assert_allclose(solve(result, *others, *constants), operands[place])
    if operation.at_point is not None and not constants:
        points = np.column_stack([*operands, *np.zeros((3 - operation.arity, 50))])
        np.testing.assert_allclose([operation.at_point(*point, ()) for point in points], result)

    first = np.linspace(*ranges[0], 9)
    along_first = 1.0 * operation.compute(first, *(each[:1] for each in operands[1:]), *constants)
    if operation.form in (Form.LINEAR, Form.PRODUCT, Form.QUOTIENT):
        np.testing.assert_allclose(np.diff(along_first, 2), 0, atol=1e-12)
    if operation.form is Form.MONOTONE:
        assert (np.diff(along_first) >= 0).all() or (np.diff(along_first) <= 0).all()
    if operation.form is Form.LOGICAL:
        assert np.isin(result, [0, 1]).all()
