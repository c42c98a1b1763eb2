"""The fixed part of `EIReservoirLSTM`, and the order of packed rows."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils.rnn import pack_sequence

from torch_eirc.functional.recurrent._lstm import lstm_block
from torch_eirc.functional.recurrent._steps import Steps


@given(size=st.integers(1, 300))
def test_links_obey_dales_law_and_stay_inside_their_motif(size):
    entry = lstm_block(3, size, size).stages[0]
    motifs = entry.motifs
    below, above = motifs.from_previous + motifs.feedforward, motifs.from_next
    assert below[0] == above[-1] == 0
    weight = np.diag(below[1:], -1) + np.diag(above[:-1], 1)
    assert not ((weight > 0).any(0) & (weight < 0).any(0)).any()
    target, source = weight.nonzero()
    assert (motifs.shunt[target] == motifs.shunt[source]).all()
    assert set(motifs.shunt) == set(range(entry.glu.shunts))


@given(size=st.integers(1, 300))
def test_without_its_shunts_the_reservoir_neither_grows_nor_forgets(size):
    motifs = lstm_block(3, size, size).stages[0].motifs
    memory = np.diag(motifs.leak) + np.diag(motifs.from_previous[1:], -1)
    memory += np.diag(motifs.from_next[:-1], 1)
    np.testing.assert_allclose(memory @ memory.T, np.eye(size), atol=1e-14)


@given(lengths=st.lists(st.integers(1, 9), min_size=1, max_size=9))
def test_packed_rows_are_flipped_and_ended_sequence_by_sequence(lengths):
    sequences = [torch.rand(n, 2) for n in sorted(lengths, reverse=True)]
    packed = pack_sequence(sequences)
    forth, back = (Steps(packed.batch_sizes, False, reverse) for reverse in (False, True))
    assert torch.equal(
        back.flipped(packed.data), pack_sequence([x.flip(0) for x in sequences]).data
    )
    assert torch.equal(forth.last(packed.data), torch.stack([x[-1] for x in sequences]))
    assert torch.equal(back.last(packed.data), torch.stack([x[0] for x in sequences]))
