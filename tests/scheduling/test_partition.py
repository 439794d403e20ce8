import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import witness
from tests.support import values
from xlsim.core import ops
from xlsim.scheduling.partition import exact_partition, solve_integer_program


@given(st.lists(st.integers(1, 50), min_size=1, max_size=6), st.integers(0, 200))
def test_the_closed_form_reaches_the_integer_programs_optimum(sizes, spare):
    total = len(sizes) ** 2 + spare
    *rows, absent = values(exact_partition(ops.convert([[*sizes, 0]], "int32"), total))[0]
    assert absent == 0
    assert rows == witness.partition(np.array(sizes), total).tolist()
    optimum = min(solve_integer_program(sizes, total) / sizes)
    assert min(np.divide(rows, sizes)) == pytest.approx(optimum)
