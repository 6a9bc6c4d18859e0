"""The reader of NIST's files, on made-up data in their format."""

import jax
import numpy as np
import pytest

from benchmarks.nist import judge_digits
from benchmarks.suites import nist

# y = 2 x^3, exactly.
SAMPLE = """\
Dataset Name:  DanWood
Data:          1 Response Variable  (y = made up)
  b1 =   1    1.5    2.0E+00  1.0E-02
  b2 =   5    4      3.0E+00  1.0E-02
Number of Observations:   3

Data:  y     x
      2E0    1E0
     16E0    2E0
     54E0    3E0
"""


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_file_gives_both_starts(tmp_path, encoding):
    (tmp_path / "made-up.dat").write_text(SAMPLE, encoding=encoding, newline="\r\n")
    with jax.enable_x64():
        first, second = (case.load() for case in nist.cases(tmp_path))
        assert float(first.fun(first.solution)) == pytest.approx(0, abs=1e-20)
        assert float(first.fun(first.x0)) == pytest.approx(1 + 16**2 + 189**2)
    assert second.x0.tolist() == [1.5, 4]
    assert judge_digits(first, np.array([2.0, 3.00003]))["digits"] == pytest.approx(5)
    assert not judge_digits(first, np.array([2.0, 3.003]))["solved"]
    assert not judge_digits(first, np.array([2.0, np.nan]))["solved"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("DanWood", "Other", "not one of NIST's"),
        ("b2 =", "b3 =", "no line starts with 'b2 ='"),
        ("16E0", "16,0", "line 9 should hold 2 numbers"),
        ("54E0    3E0", "", "declares 3 observations and holds 2"),
    ],
)
def test_a_damaged_file_is_refused_with_its_fault(tmp_path, old, new, message):
    (tmp_path / "made-up.dat").write_text(SAMPLE.replace(old, new))
    with pytest.raises(ValueError, match=f"made-up.dat: .*{message}"):
        nist.cases(tmp_path)


def test_an_empty_folder_says_where_to_get_the_files(tmp_path):
    with pytest.raises(ValueError, match=r"nist\.gov"):
        nist.cases(tmp_path)
