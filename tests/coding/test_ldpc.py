import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GEncoder

from grs_sionna.coding.base_graphs import INFO_COLUMNS, LIFTING_SIZES, lifting_size
from grs_sionna.coding.ldpc import LDPCCode
from grs_sionna.phy._backend import as_real, to_numpy

pytestmark = pytest.mark.slow


def longest(base_graph, z):
    """The most information bits that get this lifting size, if Sionna takes so few."""
    return max(
        (k for k in range(12, INFO_COLUMNS[base_graph] * z + 1) if lifting_size(base_graph, k) == z),
        default=0,
    )


@pytest.mark.parametrize("base_graph", [1, 2])
def test_the_encoder_is_sionnas_at_every_lifting_size_and_the_decoder_undoes_it(base_graph):
    rng = np.random.default_rng(0)
    assert len(LIFTING_SIZES) == 51
    for z in LIFTING_SIZES:
        k = max(longest(base_graph, z) - z % 2, 12)  # Every other one has a filler bit.
        n = k * (3 if base_graph == 1 else 5)
        theirs, u = LDPC5GEncoder(k, n, bg=f"bg{base_graph}"), rng.integers(0, 2, (2, k), dtype=np.uint8)
        code = LDPCCode(base_graph, z, k, n)
        coded = code.encode(u)
        assert theirs.z == z
        np.testing.assert_array_equal(coded, to_numpy(theirs(as_real(u, "single"))))
        np.testing.assert_array_equal(code.decode(rng.normal(8.0 * coded - 4, 8**0.5))[0] > 0, u)


def plain_layered_decoder(code, llr, num_iterations):
    """Posteriors of the whole word, check by check with the tanh rule, in double precision."""
    graph, z = code.graph, code.z
    word, messages = np.zeros((graph.info_columns + len(graph.starts) - 1) * z), {}
    word[code.k : graph.info_columns * z] = 100
    np.subtract.at(word, code.positions, llr)
    for _, row, i in np.ndindex(num_iterations, len(graph.starts) - 1, z):
        edges = slice(graph.starts[row], graph.starts[row + 1])
        bits = graph.columns[edges] * z + (i + graph.shifts[edges]) % z
        given = word[bits] - messages.get((row, i), 0)
        messages[row, i] = 2 * np.arctanh([np.tanh(np.delete(given, j) / 2).prod() for j in range(len(bits))])
        word[bits] = given + messages[row, i]
    return -word


@pytest.mark.parametrize(
    "code", [LDPCCode(1, 18, 390, 700), LDPCCode(2, 7, 40, 500), LDPCCode(2, 32, 250, 600)]
)
def test_soft_values_are_those_of_the_tanh_rule(code):
    llr = np.random.default_rng(0).normal(0, 1.5, (1, code.n))
    expected = plain_layered_decoder(code, llr[0], 2)
    information, coded = code.decode(llr, 2)
    np.testing.assert_allclose(information[0], expected[: code.k], atol=0.02)
    np.testing.assert_allclose(coded[0], expected[code.positions], atol=0.02)
