"""The table of saved keys."""

import pytest

from jaxcg.solve.saving import saved


def test_a_field_that_the_table_lacks_cannot_join_the_format():
    with pytest.raises(KeyError, match="novelty"):
        saved.flattened({"novelty": 0})
