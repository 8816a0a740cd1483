"""Sorting over the ranks gives what NumPy gives on one."""

import hashlib

import numpy as np
import pytest
from support import WORLD, everywhere

from fe_rdsplit.support.sorting import Blocks, Sorted, checksum


@everywhere
@pytest.mark.parametrize("count", [0, 1, 5, 3000])
def test_sorting_and_blocks(count):
    rng = np.random.default_rng(count)
    rows, owners = rng.integers(40, size=(count, 2)), rng.integers(max(WORLD.size - 1, 1), size=count)
    own = owners == WORLD.rank  # the last of several ranks has none
    distinct, index = np.unique(rows[:, ::-1], axis=0, return_inverse=True)
    order = Sorted(WORLD, [rows[own, 0], rows[own, 1] / 7])
    assert (order.count, order.index.tolist()) == (len(distinct), index[own].tolist())
    assert len(order.distinct[0]) <= 1.2 * len(distinct) / WORLD.size + 5
    blocks = Blocks(WORLD, order.index, order.count, 4)
    assert (blocks.spread(block := blocks.collect(rows[own])) == rows[own]).all()
    assert checksum(WORLD, [block]) == hashlib.sha256(distinct[:, ::-1].tobytes()).hexdigest()
    assert (blocks.collect(np.ones(own.sum()), np.add) == np.bincount(index)[blocks.span]).all()
